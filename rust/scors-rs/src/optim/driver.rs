//! The one loop: it owns stopping, traces, progress and interruption for every solver.

use ndarray::Array2;

use super::{Solution, Status, Trace};
use crate::control::Control;
use crate::error::{Error, Result, ensure};
use crate::linalg::norm;
use crate::memory::ensure_room;
use crate::model::{FiniteSum, Regulariser};
use crate::warning::Warning;

/// An iterate beyond this has diverged, and its square is still finite.
const LARGEST_ITERATE: f64 = 1e150;
/// A run that ends this many times further out and higher than it began has diverged.
const BLOW_UP: f64 = 100.0;
/// The numbers that can be touched in about a millisecond.
pub(crate) const STRIDE_CELLS: usize = 1 << 21;
/// The fixed cost of an iteration or a row, in numbers touched.
pub(crate) const OVERHEAD_CELLS: usize = 64;

/// A solver's state and its step.
pub(crate) trait Method {
    /// Makes `count` iterations, at most [`Method::stride`], and says if there is a reason to stop.
    /// How the iterations are divided among calls must not change them beyond rounding.
    fn advance(&mut self, count: u64, control: &Control) -> Result<Option<Status>>;

    /// Iterations that take a millisecond or so.
    fn stride(&self) -> u64 {
        1
    }

    fn estimate(&self) -> Vec<f64>;

    /// The objective at the estimate, if it is known without work.
    fn value(&self) -> Option<f64> {
        None
    }

    /// See [`Solution::random_scale`].
    fn random_scale(&self) -> Option<Vec<f64>> {
        None
    }
}

/// [`Method::stride`] for iterations that each touch `cells` numbers.
pub(crate) fn stride_for(cells: usize) -> u64 {
    (STRIDE_CELLS / (cells + OVERHEAD_CELLS)).max(1) as u64
}

pub(crate) struct Plan<'a> {
    /// Gives the trace its values. `None` for a method that cannot diverge and knows them itself.
    pub problem: Option<&'a dyn FiniteSum>,
    pub limit: u64,
    /// What reaching the limit means.
    pub at_limit: Status,
    pub record_every: Option<u64>,
}

impl Plan<'_> {
    pub(crate) fn drive(&self, method: &mut dyn Method, control: &Control) -> Result<Solution> {
        ensure!(self.record_every != Some(0), "record_every", "must be at least 1, got 0");
        let start = method.estimate();
        let mut trace = Trace { x: Array2::zeros((0, start.len())), ..Trace::default() };
        let total = (self.at_limit == Status::Completed).then_some(self.limit);
        if let (Some(total), Some(every)) = (total, self.record_every) {
            ensure_room_for_trace((total / every) as f64, start.len())?;
        }
        self.record(&mut trace, method, 0, &start, control)?;

        let (mut x, mut done, mut stop) = (start.clone(), 0, None);
        while done < self.limit && stop.is_none() {
            let to_record = self.record_every.map_or(u64::MAX, |every| every - done % every);
            let count = method.stride().min(self.limit - done).min(to_record);
            stop = control.nested(control.threads(), |control| method.advance(count, control))?;
            done += count;
            let next = method.estimate();
            let bounded = self.problem.is_none() || next.iter().all(|x| x.abs() < LARGEST_ITERATE);
            if !bounded || stop == Some(Status::Diverged) {
                stop = Some(Status::Diverged);
                break;
            }
            x = next;
            let last = stop.is_some() || done == self.limit;
            if last || count == to_record || self.record_every.is_none() {
                self.record(&mut trace, method, done, &x, control)?;
            }
            control.report(done, total)?;
        }

        let status = match stop {
            None if self.blew_up(&start, &x, control)? => Status::Diverged,
            stop => stop.unwrap_or(self.at_limit),
        };
        let warnings = match status {
            Status::Diverged => vec![Warning::Diverged { iteration: done }],
            Status::MaxIter | Status::Stalled => vec![Warning::NotConverged { iterations: done }],
            Status::Converged | Status::Completed => vec![],
        };
        let random_scale =
            method.random_scale().filter(|_| status == Status::Completed).map(Into::into);
        let (x, checkpoint) = (x.into(), None);
        Ok(Solution { x, n_iter: done, status, trace, warnings, random_scale, checkpoint })
    }

    fn record(
        &self,
        trace: &mut Trace,
        method: &dyn Method,
        done: u64,
        x: &[f64],
        control: &Control,
    ) -> Result<()> {
        let mut value = method.value();
        if self.record_every.is_some() {
            if trace.iteration.len().is_power_of_two() {
                ensure_room_for_trace(trace.iteration.len() as f64, x.len())?;
            }
            trace.x.push_row(x.into()).expect("every estimate has the same length");
            if value.is_none() {
                value = self.objective(x, control)?;
            }
        } else if value.is_none() {
            return Ok(());
        }
        trace.iteration.push(done);
        trace.value.extend(value);
        Ok(())
    }

    fn objective(&self, x: &[f64], control: &Control) -> Result<Option<f64>> {
        let Some(problem) = self.problem else { return Ok(None) };
        match problem.mean_value(x, control) {
            Err(Error::Missing(_)) => Ok(None),
            value => Ok(Some(value? + Regulariser::of(problem).value(x))),
        }
    }

    /// A loss with a bounded score never overflows, however bad the step, so compare the two ends.
    fn blew_up(&self, start: &[f64], end: &[f64], control: &Control) -> Result<bool> {
        if norm(end) <= BLOW_UP * (1.0 + norm(start)) {
            return Ok(false);
        }
        let values = self.objective(start, control)?.zip(self.objective(end, control)?);
        Ok(values
            .is_some_and(|(first, last)| last.is_nan() || last - first > BLOW_UP * first.abs()))
    }
}

fn ensure_room_for_trace(records: f64, dim: usize) -> Result<()> {
    ensure_room("the trace", 2.0 * records * (dim as f64 + 2.0), "raise record_every")
}
