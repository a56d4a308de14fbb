//! How far to go along Newton's direction.

use super::objective::{Objective, Point};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::moved;
use crate::model::Query;
use crate::optim::{Trial, backtrack};

/// Armijo's condition: a step must gain this share of what its derivative promises.
const SUFFICIENT_DECREASE: f64 = 1e-4;
/// A change below this share of the objective may be the rounding of its sum. So may one below the
/// second share of the rows' curvature, since a large count's deviance is a difference of large
/// terms.
const VALUE_ROUNDING: (f64, f64) = (1e-11, 1e-13);
/// A failed length is cut to the minimum of a parabola, but by a factor within these.
const SHRINK_LIMITS: (f64, f64) = (0.1, 0.5);
/// Under a link that saturates, a step may move a typical linear predictor by this much, or by
/// twice what one coefficient gives it now. A longer one can strand rows where their curvature
/// underflows.
const LONGEST_CHANGE: f64 = 10.0;

/// A direction, and the fall of the objective that a full step along it promises.
pub(super) struct Direction {
    pub step: Vec<f64>,
    pub gap: f64,
}

impl Direction {
    pub(super) fn new(objective: &Objective, from: &Point, step: Vec<f64>) -> Self {
        Self { gap: -0.5 * objective.derivative(&from.theta, &from.gradient, &step), step }
    }

    /// The length to try first, and the root mean square by which it moves the linear predictors.
    pub(super) fn first_length(&self, objective: &Objective, from: &Point) -> (f64, f64) {
        let (setup, mut length) = (objective.setup, 1.0f64);
        if setup.model.family.saturates() {
            let allowed = (2.0 * setup.max_predictor_change(&from.theta)).max(LONGEST_CHANGE);
            length = length.min(allowed / setup.max_predictor_change(&self.step));
        }
        (length, length * (2.0 * self.gap / from.totals.curvature).sqrt())
    }

    /// Backtracks from `length`, and gives the length taken and the point there. `queries` are
    /// for the first try and for the others. `reference` is about the null model's objective.
    pub(super) fn search(
        &self,
        objective: &Objective,
        (from, reference): (&Point, f64),
        length: f64,
        [first, later]: [Query; 2],
        control: &Control,
    ) -> Result<Option<(f64, Point)>> {
        let (derivative, mut first) = (-2.0 * self.gap, Some(first));
        let terms = if objective.model().family.saturates() { from.totals.curvature } else { 0.0 };
        let rounding =
            VALUE_ROUNDING.0 * reference.abs().max(from.value.abs()) + VALUE_ROUNDING.1 * terms;
        backtrack(length, |length| {
            let query = first.take().unwrap_or_else(|| later.clone());
            // A step that ends on a bound may pass it by rounding.
            let theta = objective.penalty.project(moved(&from.theta, length, &self.step));
            let to = objective.evaluate(Query { theta, ..query }, control)?;
            let rise = to.value - from.value;
            // Near the optimum a change of value is lost in rounding, but the derivative is not.
            let is_level = rise <= rounding;
            if rise <= SUFFICIENT_DECREASE * length * derivative
                || is_level
                    && objective.derivative(&from.theta, &to.gradient, &self.step) <= self.gap
            {
                return Ok(Trial::Accept(to));
            }
            let parabola = -derivative * length / (2.0 * (rise - derivative * length));
            Ok(Trial::Shrink(parabola.max(SHRINK_LIMITS.0).min(SHRINK_LIMITS.1)))
        })
    }
}
