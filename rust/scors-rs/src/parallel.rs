//! Fixed tasks on threads, combined in a fixed order, so the thread count never changes a result.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rayon::{ThreadPool, Yield};

use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::Aligned;
use crate::kernels::vector::add_scaled;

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
    let Some(pool) = (helpers > 0).then(|| Pool::take(control.threads() - 1)).flatten() else {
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
        let _busy = Busy::enter(&busy, &stop);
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

    pool.threads().in_place_scope(|scope| {
        for _ in 0..helpers {
            scope.spawn(|_| take_tasks(&Control::new(1).observer(&stopped)));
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
    pool.put_back(helpers);
    failure.into_inner().unwrap_or_else(PoisonError::into_inner).map_or(Ok(()), Err)
}

/// The sum of the tasks' vectors, which are of one length.
pub(crate) fn sum_ordered(
    count: usize,
    control: &Control,
    work: impl Fn(usize, &Control) -> Result<Aligned> + Sync,
) -> Result<Aligned> {
    let mut total: Option<Aligned> = None;
    for_each_ordered(count, control, work, |part| match &mut total {
        Some(total) => add_scaled(1.0, &part, total),
        None => total = Some(part),
    })?;
    Ok(total.unwrap_or_default())
}

/// Counts a thread as busy until it is dropped. If that is by a panic, it stops the others.
struct Busy<'a>(&'a AtomicUsize, &'a AtomicBool);

impl<'a> Busy<'a> {
    fn enter(count: &'a AtomicUsize, stop: &'a AtomicBool) -> Self {
        count.fetch_add(1, SeqCst);
        Self(count, stop)
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.1.fetch_or(std::thread::panicking(), SeqCst);
        self.0.fetch_sub(1, SeqCst);
    }
}

thread_local! {
    /// Each caller has a pool of its own, so that no run waits for another, and there is no lock
    /// for a forked child to inherit. It ends with the caller's thread.
    static IDLE: Cell<Option<Pool>> = const { Cell::new(None) };
}

struct Pool {
    /// `None` only once it is dropped.
    threads: Option<ThreadPool>,
    process: u32,
    lingering: Arc<AtomicUsize>,
}

impl Pool {
    /// Rust's default. If none is given, starting a thread reads the environment.
    const STACK_BYTES: usize = 2 << 20;
    /// How long threads stay awake after a pass. Passes come in quick succession, and waking a
    /// thread can take as long as a small one does.
    const PATIENCE: Duration = Duration::from_micros(500);

    /// A pool of `size` idle threads, or `None` if the system will not give them.
    fn take(size: usize) -> Option<Self> {
        let process = std::process::id();
        let suits =
            |pool: &Self| pool.process == process && pool.threads().current_num_threads() == size;
        IDLE.try_with(Cell::take).ok()?.filter(suits).or_else(|| {
            let builder =
                rayon::ThreadPoolBuilder::new().num_threads(size).stack_size(Self::STACK_BYTES);
            let threads = builder.thread_name(|i| format!("scors-rs-{i}")).build().ok()?;
            Some(Self { threads: Some(threads), process, lingering: Arc::default() })
        })
    }

    fn threads(&self) -> &ThreadPool {
        self.threads.as_ref().expect("the pool has not been dropped")
    }

    /// Keeps the pool for the next pass, with `awake` threads awake for a moment.
    fn put_back(self, awake: usize) {
        for _ in self.lingering.fetch_max(awake, SeqCst)..awake {
            let lingering = Arc::clone(&self.lingering);
            self.threads().spawn(move || {
                let mut since = Instant::now();
                while since.elapsed() < Self::PATIENCE {
                    match rayon::yield_now() {
                        Some(Yield::Executed) => since = Instant::now(),
                        _ => std::thread::yield_now(),
                    }
                }
                lingering.fetch_sub(1, SeqCst);
            });
        }
        IDLE.set(Some(self));
    }
}

impl Drop for Pool {
    /// A forked child has the pool without its threads. Ending them would need locks they may hold.
    fn drop(&mut self) {
        if self.process != std::process::id() {
            std::mem::forget(self.threads.take());
        }
    }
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

    #[test]
    #[should_panic(expected = "mine")]
    fn a_panic_stops_tasks_that_never_end() {
        let work = |task, inner: &Control| -> Result<()> {
            assert!(task == 0, "mine");
            loop {
                inner.poll()?;
            }
        };
        for_each_ordered(2, &Control::new(2), work, |()| ()).ok();
    }
}
