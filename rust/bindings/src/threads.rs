//! How many threads a call gets. Each function needs the GIL, which is all that keeps another
//! thread from changing the environment while it is read.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pyo3::prelude::*;
use scors_rs::host::cores_within;

/// The limit that threadpoolctl has set, or 0.
static LIMIT: AtomicUsize = AtomicUsize::new(0);

/// The threads for `n_jobs=None`.
#[pyfunction]
pub fn thread_limit(_py: Python) -> usize {
    match LIMIT.load(Relaxed) {
        0 => cores_within("OMP_NUM_THREADS"),
        limit => limit,
    }
}

/// threadpoolctl ends a limit by setting the number that it found, which therefore lifts it.
#[pyfunction]
pub fn set_thread_limit(_py: Python, limit: usize) {
    LIMIT.store(if limit == cores_within("OMP_NUM_THREADS") { 0 } else { limit }, Relaxed);
}

/// A positive `n_jobs` is taken as it is. A negative one counts back from the cores as in joblib,
/// where -1 is all of them, and stays within the limit.
#[pyfunction]
pub fn thread_count(py: Python, n_jobs: Option<isize>) -> usize {
    match n_jobs {
        None => thread_limit(py),
        Some(count @ 1..) => count.unsigned_abs(),
        Some(back) => {
            let count = (cores_within("LOKY_MAX_CPU_COUNT") + 1).saturating_add_signed(back);
            count.clamp(1, thread_limit(py))
        }
    }
}
