//! What the process may use, and how to live in one that forks or changes its environment.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use faer::Mat;

/// Counting the cores reads files, which is too slow for every call; but an affinity can change.
const RECOUNT_INTERVAL: Duration = Duration::from_millis(20);
/// The side of a product large enough that faer looks up the cache sizes for it.
const BLOCKED_SIDE: usize = 64;

static EMBEDDED: AtomicBool = AtomicBool::new(false);

/// Prepares for a host, such as Python, whose other threads may call `setenv` or `fork` during a
/// run. Call it while they cannot.
///
/// Everything that is set up once is set up now, since a child forked in the middle of that would
/// wait for it forever. No run reads the environment afterwards: the host chooses the threads, and
/// [`Control::default`](crate::Control::default) has one.
pub fn embed() {
    EMBEDDED.store(true, Relaxed);
    crate::kernels::Path::current();
    crate::memory::installed();
    crossbeam_epoch::default_collector(); // Rayon's queues share it.
    let square = Mat::zeros(BLOCKED_SIDE, BLOCKED_SIDE);
    crate::linalg::product(square.as_ref(), square.as_ref());
}

pub(crate) fn is_embedded() -> bool {
    EMBEDDED.load(Relaxed)
}

/// The cores that this thread's affinity and the container's quota allow.
pub fn cores() -> usize {
    thread_local!(static COUNTED: Cell<Option<(Instant, usize)>> = const { Cell::new(None) });
    let recent = COUNTED.get().filter(|(when, _)| when.elapsed() < RECOUNT_INTERVAL);
    let count = || (Instant::now(), std::thread::available_parallelism().map_or(1, usize::from));
    let counted = recent.unwrap_or_else(count);
    COUNTED.set(Some(counted));
    counted.1
}

/// The [`cores`], but no more than the environment's `variable` says. Of a list, the first counts.
pub fn cores_within(variable: &str) -> usize {
    let text = std::env::var(variable).ok();
    let limit = text.and_then(|text| text.split(',').next()?.trim().parse().ok());
    cores().min(limit.filter(|&limit| limit > 0).unwrap_or(usize::MAX))
}
