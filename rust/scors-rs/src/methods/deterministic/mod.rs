//! Solvers that read every term in each iteration, and stop at a tolerance.

mod coordinate_descent;
mod gradient_descent;
mod lbfgs;
mod nesterov;
mod proximal;
mod weiszfeld;

pub use coordinate_descent::{CoordinateDescent, CoordinateOrder, CoordinateUpdate};
pub use gradient_descent::GradientDescent;
pub(crate) use lbfgs::Lbfgs;
pub use nesterov::{Momentum, Nesterov};
pub use proximal::StepRule;
pub(crate) use weiszfeld::Weiszfeld;

use crate::control::Control;
use crate::error::{Result, non_negative};
use crate::model::FiniteSum;
use crate::optim::{Method, Plan, Solution, Status};

/// The options that every deterministic solver has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stopping {
    pub tol: Option<f64>,
    pub max_iter: Option<u64>,
    pub record_every: Option<u64>,
}

impl Stopping {
    pub(crate) fn tolerance(&self) -> Result<Tolerance> {
        let tol = self.tol.unwrap_or(1e-8);
        non_negative("tol", tol)?;
        Ok(Tolerance { tol, first: None })
    }

    pub(crate) fn run(
        &self,
        problem: &dyn FiniteSum,
        method: &mut dyn Method,
        default_limit: u64,
        control: &Control,
    ) -> Result<Solution> {
        let (problem, record_every) = (Some(problem), self.record_every);
        let limit = self.max_iter.unwrap_or(default_limit);
        // With no tolerance, making every iteration is what was asked for.
        let at_limit = if self.tol == Some(0.0) { Status::Completed } else { Status::MaxIter };
        Plan { problem, limit, at_limit, record_every }.drive(method, control)
    }
}

/// Stops when the optimality residual has shrunk by `tol` from its first value.
pub(crate) struct Tolerance {
    pub tol: f64,
    first: Option<f64>,
}

impl Tolerance {
    /// `settled` says that the last step was lost in the iterate's rounding.
    fn check(&mut self, residual: f64, settled: bool) -> Option<Status> {
        if !residual.is_finite() {
            return Some(Status::Diverged);
        }
        let goal = self.tol * *self.first.get_or_insert(residual);
        (self.tol > 0.0 && (residual <= goal || settled)).then_some(Status::Converged)
    }
}

/// Whether a step of length `step` is lost in the rounding of an iterate of length `size`.
fn is_rounding(step: f64, size: f64) -> bool {
    step <= 4.0 * f64::EPSILON * size
}

macro_rules! stopping_setters {
    () => {
        $crate::control::setters! {
            in stopping;
            /// Stops when the optimality (KKT) residual has shrunk by this factor; 1e-8 by
            /// default. With 0, every iteration is made.
            tol: f64,
            /// The most iterations to make.
            max_iter: u64,
            /// Records the estimate and the objective this often.
            record_every: u64,
        }
    };
}
use stopping_setters;
