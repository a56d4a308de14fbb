//! Solvers that see one term, or one block of terms, at a time.

mod adagrad;
mod averaging;
mod conditioned;
mod default_step;
mod lazy;
mod overlapped;
mod scors;
mod sgd;
mod step;
mod streaming_newton;
mod terms;
mod updates;

pub use adagrad::Adagrad;
pub use averaging::Average;
pub use scors::Scors;
pub use sgd::Sgd;
pub use step::PowerStep;
pub use streaming_newton::StreamingNewton;
pub use updates::{conditioned_step, scors_update, sherman_morrison};

use crate::control::Control;
use crate::error::{Result, ensure};
use crate::model::FiniteSum;
use crate::optim::{Method, Plan, Solution, Status};
use crate::sampling::{RowOrder, RowSampler};

/// The options that every stochastic solver has.
#[derive(Clone, Debug, Default)]
struct Common {
    step: Option<PowerStep>,
    seed: u64,
    average: Average,
    burn_in: u64,
    random_scaling: bool,
    record_every: Option<u64>,
    /// These two are for the solvers that draw rows without end.
    n_iter: Option<u64>,
    order: RowOrder,
}

impl Common {
    fn rows(&self, problem: &dyn FiniteSum) -> Result<RowSampler> {
        RowSampler::new(problem.n_samples(), self.order, self.seed)
    }

    /// By default ten passes in blocks of `batch_size`, and at least `least` rows.
    fn iterations(&self, problem: &dyn FiniteSum, batch_size: usize, least: u64) -> Result<u64> {
        let n = problem.n_samples();
        let most = n.max(LARGEST_BATCH);
        let valid = (1..=most).contains(&batch_size);
        ensure!(valid, "batch_size", "must be from 1 to {most}, got {batch_size}");
        let rows = (n as u64).saturating_mul(PASSES).max(least);
        Ok(self.n_iter.unwrap_or(rows.div_ceil(batch_size as u64).max(LEAST_STEPS)))
    }

    fn run(
        &self,
        problem: &dyn FiniteSum,
        mut method: impl Method,
        limit: u64,
        control: &Control,
    ) -> Result<Solution> {
        let burn_in = self.burn_in;
        ensure!(
            burn_in == 0 || burn_in < limit,
            "burn_in",
            "is {burn_in}, which leaves none of the {limit} iterations to average; lower it"
        );
        let (problem, record_every) = (Some(problem), self.record_every);
        Plan { problem, limit, at_limit: Status::Completed, record_every }
            .drive(&mut method, control)
    }
}

macro_rules! common_setters {
    () => {
        $crate::control::setters! {
            in common;
            /// The step γₙ. By default it is worked out from the problem.
            step: $crate::methods::stochastic::PowerStep,
            /// The seed of every draw; 0 by default.
            seed: u64,
            /// Whether to return an average of the iterates, and which.
            average: $crate::methods::stochastic::Average,
            /// Iterations to leave out of the average; none by default.
            burn_in: u64,
            /// Records the estimate and the objective this often.
            record_every: u64,
        }
    };
}

macro_rules! budget_setters {
    () => {
        $crate::control::setters! {
            in common;
            /// The number of steps. By default ten passes, and more for a small problem.
            n_iter: u64,
            /// How rows are picked; with replacement by default.
            order: $crate::sampling::RowOrder,
        }
    };
}

macro_rules! random_scaling_setter {
    () => {
        $crate::control::setters! {
            in common;
            /// Fills [`Solution::random_scale`](crate::Solution::random_scale), for intervals
            /// from this one run. It needs the uniform average, and costs O(d) a step.
            random_scaling: bool,
        }
    };
}
use {budget_setters, common_setters, random_scaling_setter};

/// A default run makes this many passes, and at least this many rows and steps, so that a small
/// problem gets past the transient of its start.
const PASSES: u64 = 10;
const LEAST_ROWS: u64 = 100_000;
const LEAST_STEPS: u64 = 1000;
/// A batch larger than both this and the data is taken for a mistake.
const LARGEST_BATCH: usize = 1 << 16;
