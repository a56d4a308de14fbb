//! Fixed tasks on threads, combined in a fixed order, so the thread count never changes a result.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use rayon::{ThreadPool, Yield};

use crate::{Control, Error, Result};

/// Runs `work` for each task in `0..count`, and hands the results to `combine` in task order.
///
/// The caller's thread takes tasks too. `work` gets a single-threaded [`Control`], which a long
/// task should poll: an error anywhere stops the others through it.
pub(crate) fn for_each_ordered<T: Send>(
    count: usize,
    control: &Control,
    work: impl Fn(usize, &Control) -> Result<T> + Sync,
    mut combine: impl FnMut(T) + Send,
) -> Result<()> {
    let helpers = control.threads().min(count).saturating_sub(1);
    let Some(pool) = (helpers > 0).then(|| pool(control.threads() - 1)).flatten() else {
        return control.nested(1, |inner| {
            (0..count).try_for_each(|task| {
                inner.poll()?;
                work(task, inner).map(&mut combine)
            })
        });
    };

    let (next, busy, stop) = (AtomicUsize::new(0), AtomicUsize::new(0), AtomicBool::new(false));
    let queue = Mutex::new((0, BTreeMap::new(), combine));
    let failure = Mutex::new(None);
    let fail = |error| {
        failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
        stop.store(true, SeqCst);
    };
    let take_tasks = |inner: &Control| {
        while !stop.load(SeqCst) {
            let task = next.fetch_add(1, SeqCst);
            if task >= count {
                break;
            }
            match inner.poll().and_then(|()| work(task, inner)) {
                Err(error) => fail(error),
                Ok(result) => {
                    let mut guard = queue.lock().unwrap_or_else(PoisonError::into_inner);
                    let (due, waiting, combine) = &mut *guard;
                    waiting.insert(task, result);
                    while let Some(result) = waiting.remove(due) {
                        combine(result);
                        *due += 1;
                    }
                }
            }
        }
    };
    let stopped = |_| if stop.load(SeqCst) { Err(Error::Interrupted) } else { Ok(()) };

    pool.threads.in_place_scope(|scope| {
        for _ in 0..helpers {
            scope.spawn(|_| {
                let _busy = Busy::enter(&busy);
                take_tasks(&Control::new(1).observer(&stopped));
            });
        }
        let either = |progress| stopped(progress).and_then(|()| control.poll());
        take_tasks(&Control::new(1).observer(&either));
        // Only this thread may call the observer, so it keeps watch until the others are done.
        let since = Instant::now();
        while busy.load(SeqCst) > 0 {
            if let Err(error) = control.poll() {
                fail(error);
            }
            if since.elapsed() < Duration::from_millis(2) {
                std::thread::yield_now();
            } else {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    });
    pool.linger(helpers);
    failure.into_inner().unwrap_or_else(PoisonError::into_inner).map_or(Ok(()), Err)
}

/// Counts a thread as busy until it is dropped, even by a panic in the caller's objective.
struct Busy<'a>(&'a AtomicUsize);

impl<'a> Busy<'a> {
    fn enter(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, SeqCst);
        Self(count)
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

struct Pool {
    threads: ThreadPool,
    lingering: AtomicUsize,
}

impl Pool {
    /// Keeps `count` threads awake for a moment. Passes come in quick succession, and waking a
    /// thread can take as long as a small one does.
    fn linger(&'static self, count: usize) {
        const PATIENCE: Duration = Duration::from_micros(500);
        for _ in self.lingering.fetch_max(count, SeqCst)..count {
            self.threads.spawn(|| {
                let mut since = Instant::now();
                while since.elapsed() < PATIENCE {
                    match rayon::yield_now() {
                        Some(Yield::Executed) => since = Instant::now(),
                        _ => std::thread::yield_now(),
                    }
                }
                self.lingering.fetch_sub(1, SeqCst);
            });
        }
    }
}

/// A pool of `size` threads, or `None` if the system will not give them.
///
/// A forked child inherits the pools without their threads, so they are keyed by process. It may
/// inherit the lock held as well, so the wait for that is bounded.
fn pool(size: usize) -> Option<&'static Pool> {
    static POOLS: Mutex<BTreeMap<(u32, usize), &Pool>> = Mutex::new(BTreeMap::new());
    let mut pools =
        (0..100).find_map(|_| POOLS.try_lock().inspect_err(|_| std::thread::yield_now()).ok())?;
    let key = (std::process::id(), size);
    if let Some(pool) = pools.get(&key) {
        return Some(pool);
    }
    let builder = rayon::ThreadPoolBuilder::new().num_threads(size);
    let threads = builder.thread_name(|i| format!("scors-rs-{i}")).build().ok()?;
    let pool = Box::leak(Box::new(Pool { threads, lingering: AtomicUsize::new(0) }));
    pools.insert(key, pool);
    Some(pool)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_arrive_in_task_order() {
        for threads in [1, 2, 5] {
            let mut seen = Vec::new();
            for_each_ordered(500, &Control::new(threads), |i, _| Ok(i), |i| seen.push(i)).unwrap();
            assert_eq!(seen, (0..500).collect::<Vec<_>>());
        }
    }

    #[test]
    fn the_observer_stops_tasks_that_never_end() {
        let refuse = |_| Err(Error::State("mine".into()));
        let endless = |_, inner: &Control| -> Result<()> {
            loop {
                inner.poll()?;
            }
        };
        let outcome = for_each_ordered(4, &Control::new(3).observer(&refuse), endless, |()| ());
        assert!(matches!(outcome, Err(Error::State(_))));
    }
}
