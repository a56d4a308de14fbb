//! The trait of all solvers, and the checks that they share.

use std::sync::atomic::{AtomicU64, Ordering};

use ndarray::ArrayView1;

use super::solution::Solution;
use crate::control::Control;
use crate::error::{Error, Result, ensure};
use crate::memory::ensure_room;
use crate::model::{FiniteSum, parameters};
use crate::parallel;

/// Vectors of the parameters' length that a solver may hold at once.
const WORKING_VECTORS: f64 = 24.0;
/// The bytes that the checkpoints of many runs may take in all.
const CHECKPOINT_BYTES: usize = 1 << 26;

/// A method with its options.
pub trait Solver {
    /// Minimises `problem` from `x0`, or from the problem's own start.
    fn solve_with(
        &self,
        problem: &dyn FiniteSum,
        x0: Option<ArrayView1<f64>>,
        control: &Control,
    ) -> Result<Solution>;

    /// Minimises `problem` from its own start, under the default [`Control`].
    fn solve(&self, problem: &dyn FiniteSum) -> Result<Solution> {
        self.solve_with(problem, None, &Control::default())
    }
}

/// Runs `solver(seed)` for each seed, on threads. Each run is exactly the one made on its own,
/// except that checkpoints are left out if together they would take over 64 MB.
pub fn solve_many<S: Solver>(
    solver: impl Fn(u64) -> S + Sync,
    seeds: &[u64],
    problem: &dyn FiniteSum,
    x0: Option<ArrayView1<f64>>,
    control: &Control,
) -> Result<Vec<Solution>> {
    ensure_room("the results", seeds.len() as f64 * problem.dim() as f64, "use fewer seeds")?;
    let finished = AtomicU64::new(0);
    let relay = |_| control.report(finished.load(Ordering::Relaxed), Some(seeds.len() as u64));
    let threads = if problem.is_parallel() { control.threads() } else { 1 };
    let mut solutions = Vec::new();
    parallel::for_each_ordered(
        seeds.len(),
        &Control::new(threads).observer(&relay),
        |run, control| solver(seeds[run]).solve_with(problem, x0, control),
        |mut solution| {
            solution.checkpoint.take_if(|kept| kept.size() > CHECKPOINT_BYTES / seeds.len());
            finished.fetch_add(1, Ordering::Relaxed);
            solutions.push(solution);
        },
    )?;
    Ok(solutions)
}

/// Checks the problem's own sizes and penalty, and gives the first iterate.
pub(crate) fn first_iterate(
    problem: &dyn FiniteSum,
    x0: Option<ArrayView1<f64>>,
    seed: u64,
) -> Result<Vec<f64>> {
    ensure!(problem.n_samples() > 0, "n_samples", "must be at least 1, got 0");
    ensure!(problem.dim() > 0, "dim", "must be at least 1, got 0");
    ensure_room("the iterates", WORKING_VECTORS * problem.dim() as f64, "use fewer parameters")?;
    problem.penalty().check()?;
    match x0 {
        Some(x0) => parameters(problem, "x0", x0),
        None => parameters(problem, "the problem's start", ArrayView1::from(&problem.start(seed))),
    }
}

pub(crate) fn refuse_lasso(method: &str, problem: &dyn FiniteSum) -> Result<()> {
    if problem.penalty().l1 > 0.0 {
        return Err(Error::unsupported(
            method,
            "an L1 penalty (l1 > 0), for which it has no proximal step",
            "use minimize, sgd, coordinate_descent, or gradient_descent or nesterov with their \
             default step",
        ));
    }
    Ok(())
}

/// Implements [`Solver`] for options with a method `run(problem, x, control)`, where `x` is the
/// checked start. `name` is the solver's in errors, and `seed` is the option that seeds the start.
macro_rules! solver {
    ($options:ty, name: $name:literal $(, seed: $($seed:ident).+)?) => {
        impl $crate::optim::Solver for $options {
            fn solve_with(
                &self,
                problem: &dyn FiniteSum,
                x0: Option<ndarray::ArrayView1<f64>>,
                control: &Control,
            ) -> Result<Solution> {
                let x = $crate::optim::first_iterate(problem, x0, 0 $(+ self.$($seed).+)?)?;
                $crate::optim::named($name, || self.run(problem, x, control))
            }
        }
    };
}
pub(crate) use solver;

/// Runs a solver, and names it in the error if the objective lacks something.
pub(crate) fn named<T>(method: &str, run: impl FnOnce() -> Result<T>) -> Result<T> {
    run().map_err(|error| match error {
        Error::Missing(what) => Error::unsupported(
            method,
            format!("an objective that provides no {what}"),
            "use scors, which needs only values, directional derivatives or gradients",
        ),
        other => other,
    })
}
