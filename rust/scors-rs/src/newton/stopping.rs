//! When Newton's method has converged.
//!
//! The gap at a point is the larger of two measures, both from the true gradient g over all
//! parameters: what Newton's step promises, ½gᵀH⁻¹g, and [`coordinate_gap`]. The second holds the
//! KKT conditions to account whatever a working set, a sample or an inner solver has missed.

use super::hessian::Hessian;
use super::objective::{Objective, Point};
use super::refresh::SLOW;
use super::search::Direction;
use crate::model::{Setup, Totals};
use crate::optim::coordinate_gap;

const DEFAULT_TOL: f64 = 1e-10;
/// The objective counts as at most this many noise floors, so that `tol` keeps its meaning as
/// the rows grow.
const MOST_FLOORS: f64 = 1e5;
/// The answer is one Newton step beyond the point that is certified. That step is credited with
/// this many times the share of the gap that the step before it left, but no less than the least.
const CAUTION: f64 = 4.0;
const LEAST_REMAINDER: f64 = 0.003;
/// Problems of up to this many rows × parameters² go on to rounding error, which is cheap there.
const SMALL_PROBLEM: f64 = 1e7;
/// The gap from errors of five roundings in every linear predictor, over their sum of squares.
const ROUNDING_GAP: f64 = 1e-30;
/// Where no step makes progress, the errors may be a hundred times that.
const STALLED_ROUNDING_GAP: f64 = 1e-26;
/// A warm start's step is taken unchecked if it moves the linear predictors by this share of
/// their scale in mean square.
const ROUGH_MEAN_SQUARE: f64 = 0.01;
/// An inner solver shrinks its own gap by the root of the outer one's share, within these limits.
const FORCING_LIMITS: (f64, f64) = (1e-4, 0.03);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Goal {
    /// A gap of this share of the objective.
    Tolerance(f64),
    /// Exact steps, down to rounding error.
    Rounding,
    /// A start: a point from which one step of at most this gap may be taken unchecked.
    Rough(f64),
    /// [`Goal::Rough`], with a look behind extreme values.
    Settled(f64),
}

impl Goal {
    /// For a start from rows of this total `weight`. `totals` are those of some of them.
    pub(crate) fn rough(setup: &Setup, totals: &Totals, weight: f64) -> Self {
        let curvature = totals.curvature / totals.weight * weight;
        Self::Rough(ROUGH_MEAN_SQUARE * curvature * setup.predictor_scale().powi(2))
    }

    pub(crate) fn exact(tol: Option<f64>, dim: usize, rows: f64) -> Self {
        match tol {
            None if rows * (dim as f64).powi(2) <= SMALL_PROBLEM => Self::Rounding,
            tol => Self::Tolerance(tol.unwrap_or(DEFAULT_TOL)),
        }
    }

    pub(super) fn is_exact(self) -> bool {
        matches!(self, Self::Tolerance(_) | Self::Rounding)
    }

    pub(super) fn tolerance(self) -> f64 {
        match self {
            Self::Tolerance(tol) => tol,
            Self::Rounding => f64::EPSILON / 2.0,
            Self::Rough(_) | Self::Settled(_) => 0.0,
        }
    }
}

/// How closely a direction must be found.
#[derive(Clone, Copy)]
pub(crate) struct Accuracy {
    /// The share of the subproblem's gap that may be left.
    pub reduction: f64,
    /// The gap at which the fit stops.
    pub wanted_gap: f64,
    /// Whether the fit is only a [start](Goal::Rough).
    pub is_rough: bool,
}

impl Accuracy {
    /// The gap at which an inner solver that began at `first` may stop. It need not go far below
    /// the fit's own goal, of which it aims at the share `overshoot`, but must always make
    /// progress.
    pub(super) fn inner_goal(self, first: f64, overshoot: f64) -> f64 {
        (self.reduction * first).max((overshoot * self.wanted_gap).min(FORCING_LIMITS.1 * first))
    }
}

pub(super) struct Stopping {
    pub goal: Goal,
    /// About the null model's objective.
    pub reference: f64,
    /// The gaps at the last two points that were measured; infinite before there are any.
    gap: f64,
    last_gap: f64,
}

impl Stopping {
    pub(super) fn new(goal: Goal, reference: f64) -> Self {
        Self { goal, reference, gap: f64::INFINITY, last_gap: f64::INFINITY }
    }

    /// Forgets the gaps, when the next cannot be compared with them.
    pub(super) fn restart(&mut self) {
        *self = Self::new(self.goal, self.reference);
    }

    pub(super) fn accuracy(&self, objective: &Objective, point: &Point) -> Accuracy {
        let dispersion = point.totals.dispersion(objective.model().family);
        let noise_floor = 0.5 * point.theta.len() as f64 * dispersion;
        let share = (self.gap / self.reference).abs().sqrt();
        Accuracy {
            reduction: share.min(FORCING_LIMITS.1).max(FORCING_LIMITS.0),
            wanted_gap: self.goal.tolerance() * point.value.abs().min(MOST_FLOORS * noise_floor),
            is_rough: matches!(self.goal, Goal::Rough(_)),
        }
    }

    pub(super) fn measure(
        &mut self,
        objective: &Objective,
        point: &Point,
        hessian: &Hessian,
        direction: &Direction,
    ) {
        let breach =
            coordinate_gap(&objective.penalty, &point.theta, &point.gradient, &hessian.diagonal);
        (self.last_gap, self.gap) = (self.gap, direction.gap.max(breach));
    }

    /// The share of the gap that the last step left; zero if there was none.
    pub(super) fn progress(&self) -> f64 {
        self.gap / self.last_gap
    }

    /// Whether the gap that was just measured meets the goal.
    pub(super) fn is_met(
        &self,
        objective: &Objective,
        point: &Point,
        hessian: &Hessian,
        direction: &Direction,
    ) -> bool {
        let (setup, facts) = (objective.setup, objective.model().family.facts());
        if self.gap <= ROUNDING_GAP * predictor_squares(setup, point, hessian) {
            return true;
        }
        if let Goal::Rough(allowed) | Goal::Settled(allowed) = self.goal {
            let is_quadratic = facts.is_quadratic || objective.source.rows() == 0.0;
            return is_quadratic || direction.gap <= allowed;
        }
        let is_steady =
            self.goal != Goal::Rounding && self.last_gap.is_finite() && facts.kink.is_none();
        let remainder =
            if is_steady { (CAUTION * self.progress()).clamp(LEAST_REMAINDER, 1.0) } else { 1.0 };
        self.gap * remainder <= self.accuracy(objective, point).wanted_gap
    }

    /// Whether the gap is as small as it can get, if steps have become slow: because of rounding,
    /// or since the optimum is at infinity. `is_sharp` says that the Hessian is exact and fresh.
    pub(super) fn is_at_limit(
        &self,
        objective: &Objective,
        point: &Point,
        hessian: &Hessian,
        is_sharp: bool,
    ) -> bool {
        let tol = self.goal.tolerance().max(if is_sharp { DEFAULT_TOL } else { 0.0 });
        // Beyond a kink the objective is linear, so one wild response can be nearly all of it.
        let size = match objective.model().family.facts().kink {
            Some(_) => {
                self.accuracy(objective, point).wanted_gap
                    / self.goal.tolerance().max(f64::MIN_POSITIVE)
            }
            None => self.reference,
        };
        self.gap
            <= (tol * size)
                .max(STALLED_ROUNDING_GAP * predictor_squares(objective.setup, point, hessian))
    }

    pub(super) fn is_slow(&self) -> bool {
        self.progress() > SLOW
    }
}

/// The sum over the rows of their curvature times the squares of the terms in their linear
/// predictors and scores, to which rounding errors are relative.
fn predictor_squares(setup: &Setup, point: &Point, hessian: &Hessian) -> f64 {
    let terms: f64 = hessian.diagonal.iter().zip(&point.theta).map(|(h, x)| h * x * x).sum();
    terms + if setup.model.family.saturates() { point.totals.curvature } else { 0.0 }
}
