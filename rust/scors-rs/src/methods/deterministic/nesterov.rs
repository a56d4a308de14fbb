//! Nesterov's accelerated gradient method.

use super::proximal::{Composite, LONGEST_STEP};
use super::{MAX_ITER, StepRule};
use crate::control::{Control, setters};
use crate::error::{Error, Result, positive};
use crate::kernels::vector::inner;
use crate::linalg::moved;
use crate::model::FiniteSum;
use crate::optim::{Method, Solution, Status, Stopping, solver};

/// The default search tries a step this much longer each time, since the curvature of a loss
/// without a bound may be far lower at the optimum than at the start.
const GROWTH: f64 = 1.1;
/// With a fixed step the gradient at v costs an extra pass, so v is judged only this often.
const CHECK_EVERY: u64 = 8;

/// The momentum β of [`Nesterov`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Momentum {
    /// k/(k + 3), with k set back to 0 whenever the momentum points uphill.
    #[default]
    Restart,
    /// k/(k + 3).
    Schedule,
    /// (1 − √(μη))/(1 + √(μη)), for this constant μ of strong convexity.
    StronglyConvex(f64),
}

/// v′ = prox(w − η ∇f(w)), then w = v′ + β(v′ − v), from v = w = x₀. It returns v.
///
/// It makes at most 10 000 iterations by default.
#[derive(Clone, Debug, Default)]
pub struct Nesterov {
    pub(crate) stopping: Stopping,
    step: StepRule,
    momentum: Momentum,
}

impl Nesterov {
    setters! {
        /// How η is picked; any rule but the exact search.
        step: StepRule,
        /// How β is picked.
        momentum: Momentum,
    }
    super::stopping_setters!();

    fn run(&self, problem: &dyn FiniteSum, v: Vec<f64>, control: &Control) -> Result<Solution> {
        if let Momentum::StronglyConvex(constant) = self.momentum {
            positive("strong_convexity", constant)?;
        }
        let objective = Composite::new(problem, &v, self.stopping.tol()?);
        let (step, shrink) = match objective.resolve(self.step, control)? {
            StepRule::Fixed(step) => (step, None),
            StepRule::Auto => (1.0, Some(0.5)),
            StepRule::Backtracking { initial, shrink } => (initial, Some(shrink)),
            StepRule::Exact => {
                let other = "use backtracking, or gradient_descent";
                return Err(Error::unsupported("nesterov", "exact line search", other));
            }
        };
        let (w, options) = (v.clone(), self);
        let method = Accelerated { options, objective, step, shrink, v, w, k: 0.0, done: 0 };
        self.stopping.run(problem, method, MAX_ITER, control)
    }
}

solver!(Nesterov, name: "nesterov");

struct Accelerated<'a> {
    options: &'a Nesterov,
    objective: Composite<'a>,
    step: f64,
    shrink: Option<f64>,
    v: Vec<f64>,
    w: Vec<f64>,
    k: f64,
    done: u64,
}

impl Method for Accelerated<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let (objective, w, last_step) = (&mut self.objective, self.w.clone(), self.step);
        let (next, point) = if let Some(shrink) = self.shrink {
            if self.options.step == StepRule::Auto {
                self.step = (GROWTH * self.step).min(LONGEST_STEP);
            }
            let from = objective.valued(w, control)?;
            let (step, to) = objective.backtrack(&from, self.step, shrink, control)?;
            self.step = step;
            (to.x.clone(), Some(to))
        } else {
            (objective.step(&objective.at(w, control)?, self.step), None)
        };
        let stuck = next == self.v && next == self.w && self.step <= last_step;
        let is_due = stuck || self.done.is_multiple_of(CHECK_EVERY);
        let status = match point {
            Some(point) => objective.check(&point, stuck, control)?,
            None if is_due => {
                objective.check(&objective.at(next.clone(), control)?, stuck, control)?
            }
            None => None,
        };
        let (descent, velocity) = (moved(&next, -1.0, &self.w), moved(&next, -1.0, &self.v));
        if self.options.momentum == Momentum::Restart && inner(&descent, &velocity) < 0.0 {
            self.k = 0.0;
        }
        let momentum = match self.options.momentum {
            Momentum::StronglyConvex(constant) => {
                let ratio = (constant * self.step).min(1.0).sqrt();
                (1.0 - ratio) / (1.0 + ratio)
            }
            Momentum::Restart | Momentum::Schedule => self.k / (self.k + 3.0),
        };
        self.k += 1.0;
        self.w = moved(&next, momentum, &velocity);
        (self.v, self.done) = (next, self.done + 1);
        Ok(status)
    }

    fn estimate(&self) -> Vec<f64> {
        self.v.clone()
    }
}
