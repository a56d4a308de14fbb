//! Keeping a fork out of the middle of a stream's update, which no thread of the child could end.
//!
//! The counters change only under the GIL, which a thread also holds when it forks.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pyo3::prelude::*;

/// An update's progress bar may itself be waiting for the thread that forks, so no wait is endless.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

static UPDATES: AtomicUsize = AtomicUsize::new(0);
static FORKS: AtomicUsize = AtomicUsize::new(0);

fn wait_for_none(py: Python, count: &AtomicUsize) {
    let mut since = None;
    while count.load(Relaxed) > 0 && since.get_or_insert_with(Instant::now).elapsed() < LONGEST_WAIT
    {
        py.detach(|| std::thread::sleep(Duration::from_millis(1)));
    }
}

fn count_down(count: &AtomicUsize) {
    // A child starts from zero, even if the thread that forked it was counted.
    count.store(count.load(Relaxed).saturating_sub(1), Relaxed);
}

/// Runs `update`, after any fork that is under way and before any other.
pub fn between_forks<T>(py: Python, update: impl FnOnce() -> T) -> T {
    wait_for_none(py, &FORKS);
    UPDATES.fetch_add(1, Relaxed);
    let outcome = update();
    count_down(&UPDATES);
    outcome
}

#[pyfunction]
pub fn before_fork(py: Python) {
    FORKS.fetch_add(1, Relaxed);
    wait_for_none(py, &UPDATES);
}

#[pyfunction]
pub fn after_fork_in_parent() {
    count_down(&FORKS);
}

#[pyfunction]
pub fn after_fork_in_child() {
    FORKS.store(0, Relaxed);
    UPDATES.store(0, Relaxed);
}
