//! Gradient descent.

use ndarray::ArrayView1;

use super::proximal::{Composite, Point};
use super::{StepRule, Stopping, Tolerance, is_rounding};
use crate::control::{Control, setters};
use crate::error::Result;
use crate::linalg::{moved, norm};
use crate::model::FiniteSum;
use crate::optim::{Method, Solution, Solver, Status, first_iterate, named};

/// x ← prox(x − η ∇f(x)), where the proximal step is soft thresholding for an L1 penalty.
///
/// It makes at most 10 000 iterations by default.
#[derive(Clone, Debug, Default)]
pub struct GradientDescent {
    stopping: Stopping,
    step: StepRule,
}

impl GradientDescent {
    setters! {
        /// How η is picked.
        step: StepRule,
    }
    super::stopping_setters!();
}

impl Solver for GradientDescent {
    fn solve_with(
        &self,
        problem: &dyn FiniteSum,
        x0: Option<ArrayView1<f64>>,
        control: &Control,
    ) -> Result<Solution> {
        let (x, tolerance) = (first_iterate(problem, x0, 0)?, self.stopping.tolerance()?);
        named("gradient_descent", || {
            let objective = Composite::new(problem);
            let rule = objective.resolve(self.step, control)?;
            let point = match rule {
                StepRule::Fixed(_) | StepRule::Exact => objective.at(x, control)?,
                _ => objective.valued(x, control)?,
            };
            let mut method = Descent { objective, rule, point, step: 0.5, tolerance };
            self.stopping.run(problem, &mut method, 10_000, control)
        })
    }
}

struct Descent<'a> {
    objective: Composite<'a>,
    rule: StepRule,
    point: Point,
    step: f64,
    tolerance: Tolerance,
}

impl Method for Descent<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let Self { objective, point, .. } = self;
        let (step, next) = match self.rule {
            StepRule::Fixed(step) => (step, objective.at(objective.step(point, step), control)?),
            StepRule::Auto => {
                objective.backtrack(point, (2.0 * self.step).min(1e100), 0.5, control)?
            }
            StepRule::Backtracking { initial, shrink } => {
                objective.backtrack(point, initial, shrink, control)?
            }
            StepRule::Exact => objective.line_minimum(point, self.step, control)?,
        };
        let distance = norm(&moved(&next.x, -1.0, &point.x));
        (self.point, self.step) = (next, step);
        Ok(self.tolerance.check(distance / step, is_rounding(distance, norm(&self.point.x))))
    }

    fn estimate(&self) -> Vec<f64> {
        self.point.x.clone()
    }

    fn value(&self) -> Option<f64> {
        self.objective.objective(&self.point)
    }
}
