//! When a first-order method has converged.
//!
//! The gradient is a mean of terms, which cancel at the optimum. A point passes if, for every
//! parameter, the violation of the optimality (KKT) conditions is below `tol` times the mean size
//! of those terms at that point, or below the gradient's rounding error. So the verdict depends
//! neither on the columns' units, nor on the steps taken, nor on how far away the start was.

use super::{Method, Plan, Solution, Status};
use crate::control::Control;
use crate::error::{Result, non_negative};
use crate::model::{FiniteSum, Regulariser, term_sizes};
use crate::sampling::{Purpose, fill_normal, generator};

const DEFAULT_TOL: f64 = 1e-8;
/// The relative error that rounding may leave in an iterate or a sum, after many operations.
pub(crate) const ROUNDING: f64 = 64.0 * f64::EPSILON;
/// The terms' sizes cost a few passes and change slowly, so they are measured afresh only each time
/// the checks have grown by this factor, and before any verdict.
const MEASURING_GROWTH: u64 = 4;

/// The options that every deterministic solver has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stopping {
    pub tol: Option<f64>,
    pub max_iter: Option<u64>,
    pub record_every: Option<u64>,
}

impl Stopping {
    pub(crate) fn tol(&self) -> Result<f64> {
        let tol = self.tol.unwrap_or(DEFAULT_TOL);
        non_negative("tol", tol).map(|()| tol)
    }

    pub(crate) fn run(
        &self,
        problem: &dyn FiniteSum,
        mut method: impl Method,
        default_limit: u64,
        control: &Control,
    ) -> Result<Solution> {
        let (problem, record_every) = (Some(problem), self.record_every);
        let limit = self.max_iter.unwrap_or(default_limit);
        // With no tolerance, making every iteration is what was asked for.
        let at_limit = if self.tol == Some(0.0) { Status::Completed } else { Status::MaxIter };
        Plan { problem, limit, at_limit, record_every }.drive(&mut method, control)
    }
}

/// A method that is `stuck` can no longer move its iterate, which proves nothing about the optimum.
pub(crate) fn verdict(optimal: bool, stuck: bool) -> Option<Status> {
    optimal.then_some(Status::Converged).or(stuck.then_some(Status::Stalled))
}

/// The rule above, for one run.
pub(crate) struct Tolerance<'a> {
    problem: &'a dyn FiniteSum,
    penalty: Regulariser,
    tol: f64,
    start: Vec<f64>,
    /// The violations allowed where they were last measured. Measuring costs a pass, so it is done
    /// to confirm a verdict, and otherwise only at checks 1, 4, 16, ….
    allowed: Vec<f64>,
    checks: u64,
}

impl<'a> Tolerance<'a> {
    pub(crate) fn new(problem: &'a dyn FiniteSum, start: &[f64], tol: f64) -> Self {
        let penalty = Regulariser::of(problem);
        Self { problem, penalty, tol, start: start.to_vec(), allowed: Vec::new(), checks: 0 }
    }

    /// Judges `x` by the smooth part's true `gradient` there.
    pub(crate) fn check(
        &mut self,
        (x, gradient): (&[f64], &[f64]),
        stuck: bool,
        control: &Control,
    ) -> Result<Option<Status>> {
        if !gradient.iter().all(|g| g.is_finite()) {
            return Ok(Some(Status::Diverged));
        }
        if self.tol == 0.0 {
            return Ok(None);
        }
        self.checks += 1;
        let is_due = MEASURING_GROWTH.pow(self.checks.ilog(MEASURING_GROWTH)) == self.checks;
        if stuck || is_due || self.passes(x, gradient) {
            self.allowed = self.measure(x, control)?;
        }
        Ok(verdict(self.passes(x, gradient), stuck))
    }

    fn passes(&self, x: &[f64], gradient: &[f64]) -> bool {
        self.allowed.iter().enumerate().all(|(j, &allowed)| {
            allowed.is_finite() && self.penalty.violation(j, x[j], gradient[j]).abs() <= allowed
        })
    }

    fn measure(&self, x: &[f64], control: &Control) -> Result<Vec<f64>> {
        // The gradient's rounding error is its change when x is disturbed in the last digits. A
        // parameter that tends to zero has no last digit, so its start, up to one, gives it a size.
        let mut nearby = vec![0.0; x.len()];
        fill_normal(&mut generator(0, Purpose::Probe), &mut nearby);
        for ((near, x), start) in nearby.iter_mut().zip(x).zip(&self.start) {
            *near = x + *near * ROUNDING * x.abs().max(start.abs().min(1.0));
        }
        let sizes = term_sizes(self.problem, x, &nearby, control)?;
        let Regulariser { l1, l2, .. } = &self.penalty;
        // Every ridge term counts as the largest, for a parameter that no other term involves.
        let ridge = x.iter().zip(l2).fold(0.0, |most, (x, l2)| (l2 * x).abs().max(most));
        let allowed = |(j, [size, rounding]): (usize, &[f64; 2])| {
            let penalty = l1[j] + if l2[j] > 0.0 { ridge } else { 0.0 };
            self.tol.max(ROUNDING) * (size + penalty) + rounding + l2[j] * (nearby[j] - x[j]).abs()
        };
        Ok(sizes.as_chunks().0.iter().enumerate().map(allowed).collect())
    }
}
