//! Gradient descent.

use super::proximal::{Composite, LONGEST_STEP, Point};
use super::{MAX_ITER, StepRule};
use crate::control::{Control, setters};
use crate::error::Result;
use crate::model::FiniteSum;
use crate::optim::{Method, Solution, Status, Stopping, solver};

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

    fn run(&self, problem: &dyn FiniteSum, x: Vec<f64>, control: &Control) -> Result<Solution> {
        let objective = Composite::new(problem, &x, self.stopping.tol()?);
        let rule = objective.resolve(self.step, control)?;
        let point = match rule {
            StepRule::Fixed(_) | StepRule::Exact => objective.at(x, control)?,
            _ => objective.valued(x, control)?,
        };
        let method = Descent { objective, rule, point, step: 0.5 };
        self.stopping.run(problem, method, MAX_ITER, control)
    }
}

solver!(GradientDescent, name: "gradient_descent");

struct Descent<'a> {
    objective: Composite<'a>,
    rule: StepRule,
    point: Point,
    step: f64,
}

impl Method for Descent<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let Self { objective, point, .. } = self;
        let (step, next) = match self.rule {
            StepRule::Fixed(step) => (step, objective.at(objective.step(point, step), control)?),
            StepRule::Auto => {
                objective.backtrack(point, (2.0 * self.step).min(LONGEST_STEP), 0.5, control)?
            }
            StepRule::Backtracking { initial, shrink } => {
                objective.backtrack(point, initial, shrink, control)?
            }
            StepRule::Exact => objective.line_minimum(point, self.step, control)?,
        };
        // A step that is lost in rounding but still growing will move the iterate in the end.
        let stuck = next.x == point.x && step <= self.step;
        (self.point, self.step) = (next, step);
        self.objective.check(&self.point, stuck, control)
    }

    fn estimate(&self) -> Vec<f64> {
        self.point.x.clone()
    }

    fn value(&self) -> Option<f64> {
        self.objective.objective(&self.point)
    }
}
