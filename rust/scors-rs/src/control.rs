//! How a run uses the machine: its threads, and who may watch or stop it.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::host;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_THREADS: usize = 256;

/// How far a run has come, in its own unit: iterations, or rows for a stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Units finished.
    pub done: u64,
    /// Units in all, where that is known in advance.
    pub total: Option<u64>,
}

type Observer<'a> = &'a dyn Fn(Progress) -> Result<()>;

/// The threads and the observer of a run. Neither changes its answer.
#[derive(Clone)]
pub struct Control<'a> {
    threads: usize,
    observer: Option<Observer<'a>>,
    progress: Cell<Progress>,
    last_poll: Cell<Instant>,
}

impl Default for Control<'_> {
    /// Every core, but no more than `OMP_NUM_THREADS`, and no observer.
    fn default() -> Self {
        Self::new(if host::is_embedded() { 1 } else { host::cores_within("OMP_NUM_THREADS") })
    }
}

impl<'a> Control<'a> {
    /// Uses `threads` threads (from 1 to 256), the caller's among them.
    pub fn new(threads: usize) -> Self {
        Self {
            threads: threads.clamp(1, MAX_THREADS),
            observer: None,
            progress: Cell::default(),
            last_poll: Cell::new(Instant::now()),
        }
    }

    /// Calls `observer` on the caller's thread about every 50 ms. An error from it, such as
    /// [`Error::Interrupted`](crate::Error::Interrupted), ends the run and is returned.
    pub fn observer(mut self, observer: &'a dyn Fn(Progress) -> Result<()>) -> Self {
        self.observer = Some(observer);
        self
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads
    }

    /// Notes how far the run is, then polls.
    pub(crate) fn report(&self, done: u64, total: Option<u64>) -> Result<()> {
        self.progress.set(Progress { done, total });
        self.poll()
    }

    /// Gives the observer its turn if that is due. It reads the clock: call it between batches.
    pub(crate) fn poll(&self) -> Result<()> {
        match self.observer {
            Some(observer) if self.last_poll.get().elapsed() >= POLL_INTERVAL => {
                let verdict = observer(self.progress.get());
                self.last_poll.set(Instant::now());
                verdict
            }
            _ => Ok(()),
        }
    }

    /// Runs `work` on `threads` threads. It can be stopped, but its own progress is not shown.
    pub(crate) fn nested<T>(&self, threads: usize, work: impl FnOnce(&Control) -> T) -> T {
        let relay = |_| self.poll();
        let inner = Control::new(threads).observer(&relay);
        inner.last_poll.set(self.last_poll.get());
        work(&inner)
    }
}

/// Gives an options struct one chained setter for each documented field.
macro_rules! setters {
    (in $part:ident; $($(#[$doc:meta])+ $field:ident: $type:ty),+ $(,)?) => {$(
        $(#[$doc])+
        #[must_use]
        pub fn $field(mut self, $field: $type) -> Self {
            self.$part.$field = $field.into();
            self
        }
    )+};
    ($($(#[$doc:meta])+ $field:ident: $type:ty),+ $(,)?) => {$(
        $(#[$doc])+
        #[must_use]
        pub fn $field(mut self, $field: $type) -> Self {
            self.$field = $field.into();
            self
        }
    )+};
}
pub(crate) use setters;
