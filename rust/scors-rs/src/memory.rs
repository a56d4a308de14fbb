//! Refusing an allocation that cannot succeed, since a failed one aborts the process.

use std::sync::OnceLock;

use crate::error::{Error, Result};

/// Requests below this many bytes are not worth a check.
const SMALL: f64 = 32e6;

/// Checks that `count` more `f64` values fit. The count is a float so that it cannot overflow.
pub(crate) fn ensure_room(what: &'static str, count: f64, remedy: &'static str) -> Result<()> {
    let needed = 8.0 * count;
    if needed < SMALL {
        return Ok(());
    }
    // An untouched reservation costs nothing, and it is what meets an address-space limit.
    let reservable = |bytes: f64| Vec::<u8>::new().try_reserve_exact(bytes as usize).is_ok();
    let mut available = installed();
    if needed <= available && reservable(needed) {
        return Ok(());
    }
    while available > SMALL && !reservable(available) {
        available *= 0.8;
    }
    Err(Error::TooLarge { what, needed, available, remedy })
}

/// The machine's memory in bytes, or its container's limit.
pub(crate) fn installed() -> f64 {
    static BYTES: OnceLock<f64> = OnceLock::new();
    *BYTES.get_or_init(|| {
        let mut system = sysinfo::System::new();
        system.refresh_memory();
        match system.total_memory() {
            0 => isize::MAX as f64,
            total => system.cgroup_limits().map_or(total, |c| c.total_memory.min(total)) as f64,
        }
    })
}
