//! Solvers that see one term, or one block of terms, at a time.

mod adagrad;
mod adaptive;
mod averaging;
mod conditioned;
mod conditioned_sgd;
mod default_step;
mod distance;
mod lazy;
mod overlapped;
mod resuming;
mod row_curvature;
mod scors;
mod sgd;
mod step;
mod streaming_newton;
mod terms;
mod updates;
mod whitened;

pub use adagrad::Adagrad;
pub use averaging::Average;
pub use conditioned_sgd::{ConditionedSgd, Conditioner};
pub use scors::Scors;
pub use sgd::Sgd;
pub use step::PowerStep;
pub use streaming_newton::StreamingNewton;
pub use updates::{conditioned_step, scors_update, sherman_morrison};

use self::resuming::{Resumable, Snapshot};
use crate::control::Control;
use crate::error::{Result, ensure};
use crate::model::FiniteSum;
use crate::optim::{Checkpoint, Method, Plan, Solution, Status};
use crate::sampling::RowOrder;
use crate::warning::Warning;

/// The options that every stochastic solver has.
#[derive(Clone, Debug, Default)]
struct Common {
    step: Option<PowerStep>,
    seed: u64,
    average: Average,
    burn_in: u64,
    random_scaling: bool,
    record_every: Option<u64>,
    resume: Option<Checkpoint>,
    /// These two are for the solvers that draw rows without end.
    n_iter: Option<u64>,
    order: RowOrder,
}

/// The extent of one call.
#[derive(Clone, Copy)]
struct Budget {
    iterations: u64,
    /// Iterations that earlier calls made.
    before: u64,
    /// The terms that an iteration reads, and the share of a term's gradient that it uses.
    /// A share of zero says that the run does not aim at the objective's own minimiser.
    batch_size: usize,
    share: f64,
}

impl Budget {
    fn new(iterations: u64, saved: &Snapshot, batch_size: usize) -> Self {
        Self { iterations, before: saved.n_iter, batch_size, share: 1.0 }
    }
}

impl Common {
    /// By default ten passes in blocks of `batch_size`, and at least `least` rows.
    fn iterations(&self, problem: &dyn FiniteSum, batch_size: usize, least: u64) -> Result<u64> {
        let n = problem.n_samples();
        let most = n.max(LARGEST_BATCH);
        let valid = (1..=most).contains(&batch_size);
        ensure!(valid, "batch_size", "must be from 1 to {most}, got {batch_size}");
        let rows = (n as u64).saturating_mul(PASSES).max(least);
        Ok(self.n_iter.unwrap_or(rows.div_ceil(batch_size as u64).max(LEAST_STEPS)))
    }

    /// Drives `method`, and keeps its state in `saved`, which has the run's options.
    fn run(
        &self,
        problem: &dyn FiniteSum,
        mut method: impl Resumable,
        (budget, mut saved): (Budget, Snapshot),
        control: &Control,
    ) -> Result<Solution> {
        let mut solution = self.drive(problem, &mut method, budget, control)?;
        if solution.status == Status::Completed {
            method.save(&mut saved);
            solution.checkpoint = Some(Checkpoint::new(&saved));
        }
        Ok(solution)
    }

    fn drive(
        &self,
        problem: &dyn FiniteSum,
        method: &mut dyn Method,
        Budget { iterations: limit, before, batch_size, share }: Budget,
        control: &Control,
    ) -> Result<Solution> {
        let (burn_in, total) = (self.burn_in, before.saturating_add(limit));
        ensure!(
            burn_in == 0 || burn_in < total,
            "burn_in",
            "is {burn_in}, which leaves none of the {total} iterations to average; lower it"
        );
        let (at_limit, record_every) = (Status::Completed, self.record_every);
        let plan = Plan { problem: Some(problem), limit, at_limit, record_every };
        let mut solution = plan.drive(method, control)?;
        solution.n_iter += before;
        solution.trace.iteration.iter_mut().for_each(|iteration| *iteration += before);
        if let [Warning::Diverged { iteration }] = &mut solution.warnings[..] {
            *iteration += before;
        } else if share > 0.0 {
            let size = batch_size as f64;
            let (rows, gradients) = (limit as f64 * size, total as f64 * size * share);
            let x = solution.x.to_vec();
            solution.warnings.extend(distance::check(problem, &x, rows, gradients, control)?);
        }
        Ok(solution)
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
            /// The number of steps in this call. By default ten passes, and more for a small
            /// problem.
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

/// Implements `Solver` and `resume` for options with the methods `options()`, which names those
/// of its own that a resumed run must share, and `run(problem, saved, control)`.
macro_rules! resumable_solver {
    ($options:ty, name: $name:literal) => {
        impl $options {
            $crate::control::setters! {
                in common;
                /// Goes on from [`Solution::checkpoint`](crate::Solution::checkpoint), on the same
                /// problem or on new rows. Only the number of steps and the trace may differ from
                /// that run's options.
                resume: $crate::optim::Checkpoint,
            }
        }

        impl $crate::optim::Solver for $options {
            fn solve_with(
                &self,
                problem: &dyn FiniteSum,
                x0: Option<ndarray::ArrayView1<f64>>,
                control: &Control,
            ) -> Result<Solution> {
                let saved = self.common.begin($name, self.options(), problem, x0)?;
                $crate::optim::named($name, || self.run(problem, saved, control))
            }
        }
    };
}
use {budget_setters, common_setters, random_scaling_setter, resumable_solver};

/// A default run makes this many passes, and at least this many rows and steps, so that a small
/// problem gets past the transient of its start.
const PASSES: u64 = 10;
const LEAST_ROWS: u64 = 100_000;
const LEAST_STEPS: u64 = 1000;
/// A batch larger than both this and the data is taken for a mistake.
const LARGEST_BATCH: usize = 1 << 16;
