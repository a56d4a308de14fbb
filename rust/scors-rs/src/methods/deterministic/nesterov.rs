//! Nesterov's accelerated gradient method.

use ndarray::ArrayView1;

use super::proximal::Composite;
use super::{StepRule, Stopping, Tolerance, is_rounding};
use crate::control::{Control, setters};
use crate::error::{Error, Result, positive};
use crate::kernels::vector::inner;
use crate::linalg::{moved, norm};
use crate::model::FiniteSum;
use crate::optim::{Method, Solution, Solver, Status, first_iterate, named};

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
}

impl Solver for Nesterov {
    fn solve_with(
        &self,
        problem: &dyn FiniteSum,
        x0: Option<ArrayView1<f64>>,
        control: &Control,
    ) -> Result<Solution> {
        let (v, tolerance) = (first_iterate(problem, x0, 0)?, self.stopping.tolerance()?);
        if let Momentum::StronglyConvex(constant) = self.momentum {
            positive("strong_convexity", constant)?;
        }
        named("nesterov", || {
            let objective = Composite::new(problem);
            let (step, shrink) = match objective.resolve(self.step, control)? {
                StepRule::Fixed(step) => (step, None),
                StepRule::Auto => (1.0, Some(0.5)),
                StepRule::Backtracking { initial, shrink } => (initial, Some(shrink)),
                StepRule::Exact => {
                    let other = "use backtracking, or gradient_descent";
                    return Err(Error::unsupported("nesterov", "exact line search", other));
                }
            };
            let (w, momentum, may_grow) = (v.clone(), self.momentum, self.step == StepRule::Auto);
            let mut method = Accelerated {
                objective,
                momentum,
                step,
                shrink,
                may_grow,
                v,
                w,
                k: 0.0,
                tolerance,
            };
            self.stopping.run(problem, &mut method, 10_000, control)
        })
    }
}

struct Accelerated<'a> {
    objective: Composite<'a>,
    momentum: Momentum,
    step: f64,
    shrink: Option<f64>,
    /// The default search tries a slightly longer step each time, since the curvature of a loss
    /// without a bound may be far lower at the optimum than at the start.
    may_grow: bool,
    v: Vec<f64>,
    w: Vec<f64>,
    k: f64,
    tolerance: Tolerance,
}

impl Method for Accelerated<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let (objective, w) = (&self.objective, self.w.clone());
        let next = if let Some(shrink) = self.shrink {
            let first = if self.may_grow { (1.1 * self.step).min(1e100) } else { self.step };
            let (step, to) =
                objective.backtrack(&objective.valued(w, control)?, first, shrink, control)?;
            self.step = step;
            to.x
        } else {
            objective.step(&objective.at(w, control)?, self.step)
        };
        let (descent, velocity) = (moved(&next, -1.0, &self.w), moved(&next, -1.0, &self.v));
        if self.momentum == Momentum::Restart && inner(&descent, &velocity) < 0.0 {
            self.k = 0.0;
        }
        let momentum = match self.momentum {
            Momentum::StronglyConvex(constant) => {
                let ratio = (constant * self.step).min(1.0).sqrt();
                (1.0 - ratio) / (1.0 + ratio)
            }
            Momentum::Restart | Momentum::Schedule => self.k / (self.k + 3.0),
        };
        self.k += 1.0;
        self.w = moved(&next, momentum, &velocity);
        self.v = next;
        let distance = norm(&descent);
        Ok(self.tolerance.check(distance / self.step, is_rounding(distance, norm(&self.v))))
    }

    fn estimate(&self) -> Vec<f64> {
        self.v.clone()
    }
}
