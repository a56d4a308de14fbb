//! The fastest exact method for each kind of objective.

use ndarray::ArrayView1;

use super::exact::{MAX_EXPONENT, optimum};
use crate::control::{Control, setters};
use crate::error::Result;
use crate::methods::deterministic::{Lbfgs, MAX_ITER, Nesterov, Weiszfeld};
use crate::model::{FiniteSum, Setup, Structure};
use crate::newton::{AllRows, Limits};
use crate::optim::{Solution, Solver, Stopping, first_iterate, named};

/// Finds the optimum.
///
/// | Objective | Method | `tol` bounds |
/// |---|---|---|
/// | [`Glm`](crate::Glm) | (proximal) Newton, as [`Estimator::fit`](crate::Estimator::fit) | the gap, over the deviance; 1e-10 |
/// | [`GeometricMedian`](crate::GeometricMedian) | Weiszfeld | the shortest subgradient; 1e-8 |
/// | any other | L-BFGS, or with L1 [`Nesterov`] | the KKT residual, over the terms' gradients; 1e-8 |
#[derive(Clone, Debug, Default)]
pub struct Minimize {
    stopping: Stopping,
}

impl Minimize {
    setters! {
        in stopping;
        /// The tolerance; see the table.
        tol: f64,
        /// The most iterations to make.
        max_iter: u64,
        /// Records the estimate and the objective this often.
        record_every: u64,
    }
}

impl Solver for Minimize {
    fn solve_with(
        &self,
        problem: &dyn FiniteSum,
        x0: Option<ArrayView1<f64>>,
        control: &Control,
    ) -> Result<Solution> {
        let stopping = self.stopping;
        let (x, tol) = (first_iterate(problem, x0, 0)?, stopping.tol()?);
        named("minimize", || match problem.structure() {
            Structure::Linear(glm) => {
                let Stopping { tol, max_iter, record_every } = stopping;
                let limits = Limits { tol, max_iter, record_every, seed: 0 };
                let (setup, x0) = (Setup::new(&glm.model, &glm.data, MAX_EXPONENT)?, x0.map(|_| x));
                let mut solution = optimum(
                    &setup,
                    (&glm.data, &AllRows::new(&glm.data)),
                    problem.penalty(),
                    x0,
                    limits,
                    control,
                )?
                .solution;
                solution.trace.value.iter_mut().for_each(|value| *value = glm.mean_loss(*value));
                Ok(solution)
            }
            Structure::Median(median) => {
                stopping.run(problem, Weiszfeld::new(median, x, tol, control)?, MAX_ITER, control)
            }
            Structure::General if problem.penalty().l1 > 0.0 => {
                let mut solver = Nesterov::default();
                solver.stopping = stopping;
                solver.solve_with(problem, x0, control)
            }
            Structure::General | Structure::Network => stopping.run(
                problem,
                Lbfgs::new(problem, x, tol, control)?,
                Lbfgs::MAX_ITER,
                control,
            ),
        })
    }
}
