//! The three cases in which a small gap misleads, each checked before a fit is called converged.

use super::hessian::{Hessian, Precision};
use super::objective::{Objective, Point};
use super::search::Direction;
use crate::control::Control;
use crate::error::Result;
use crate::model::Query;
use crate::warning::Warning;

/// Curvature along a direction that the Hessian's factor leaves out, over that of the columns in
/// it. Below this it is rounding, and the columns are truly collinear.
const ROUNDING_CURVATURE: f64 = 1e-22;
/// A column is ruled by extreme values if it has this many times the curvature that its spread
/// suggests.
const DOMINANCE: f64 = 1e2;
/// The move of typical linear predictors in a probe: tiny for them, and long for an extreme one.
const PROBE_CHANGE: f64 = 1e-4;
/// Each probe costs a pass.
const MOST_PROBES: usize = 50;
/// At the optimum, only separation lets a step still move a typical linear predictor this far.
const SEPARATED_CHANGE: f64 = 0.01;
/// The rows that have curvature along such a step move by at least this in mean square. The
/// normal tail sets it, since it is the thinnest and its steps are the shortest.
const SEPARATED_MEAN_SQUARE: f64 = 0.003;
/// And their curvature along it is below this share of the null model's objective.
const SEPARATED_CURVATURE: f64 = 1e-6;
/// A row that is fitted best at a finite η moves along no direction of separation. Such rows must
/// have under this share of the movement.
const SEPARATED_INTERIOR: f64 = 1e-4;

/// Parameters that each step still moves far, though the gap has vanished.
#[derive(Default)]
pub(super) struct Moving {
    pub parameters: Vec<usize>,
    /// Whether some are bound for a finite optimum, as is a level whose responses are tiny beside
    /// the others'. If not, they are separated.
    pub is_finite: bool,
}

/// A point that meets the stopping rule.
pub(super) struct Candidate<'a> {
    pub objective: &'a Objective<'a>,
    pub point: &'a Point,
    pub hessian: &'a Hessian,
    pub direction: &'a Direction,
}

impl Candidate<'_> {
    /// Whether the factor leaves out a direction in which the rows do have curvature. A sample may
    /// have missed them, or the normal equations may have lost their digits.
    pub(super) fn has_unseen_curvature(&self, control: &Control) -> Result<bool> {
        let Some(null) = self.hessian.factor(self.objective).and_then(|f| f.null_vector()) else {
            return Ok(false);
        };
        Ok(self.objective.along(self.point, &null, control)?.movement[0] > ROUNDING_CURVATURE)
    }

    /// A row with an extreme value can hold nearly all of a column's curvature though it is fitted
    /// almost perfectly. Newton's steps then only nudge that row, and the gap looks small. This
    /// tries a step that leaves such a row far behind, in each column not yet `probed`.
    pub(super) fn better_point(
        &self,
        probed: &mut Vec<usize>,
        control: &Control,
    ) -> Result<Option<Point>> {
        let Self { objective, point, hessian, direction } = self;
        for (j, (&step, scale)) in
            direction.step.iter().zip(objective.setup.scales().cycle()).enumerate()
        {
            let curvature = hessian.diagonal[j] - objective.penalty.l2[j];
            let is_ruled = curvature >= DOMINANCE * point.totals.curvature * scale * scale;
            if is_ruled && step != 0.0 && !probed.contains(&j) && probed.len() < MOST_PROBES {
                probed.push(j);
                let mut query = Query { smoothing: point.smoothing, ..Query::at(&point.theta) };
                let probe = point.theta[j] + PROBE_CHANGE.copysign(step) / scale;
                query.theta[j] = objective.penalty.bounded(j, probe);
                let trial = objective.evaluate(query, control)?;
                if trial.value < point.value {
                    return Ok(Some(trial));
                }
            }
        }
        Ok(None)
    }

    /// The parameters that may be on their way to infinity. Under separation the gap vanishes while
    /// each step still moves, by about one unit, the rows that have any curvature along it.
    pub(super) fn moving(&self, reference: f64, control: &Control) -> Result<Moving> {
        let (objective, step) = (self.objective, &self.direction.step);
        let changes =
            step.iter().zip(objective.setup.scales().cycle()).map(|(x, scale)| x.abs() * scale);
        let moving = changes.enumerate().filter(|&(_, change)| change > SEPARATED_CHANGE);
        let moving: Vec<usize> = moving.map(|(j, _)| j).collect();
        if moving.is_empty() || !moving.iter().all(|&j| objective.penalty.is_free(j)) {
            return Ok(Moving::default());
        }
        let [second, fourth, interior] = objective.along(self.point, step, control)?.movement;
        let is_far =
            fourth > SEPARATED_MEAN_SQUARE * second && second <= SEPARATED_CURVATURE * reference;
        let is_finite = interior > SEPARATED_INTERIOR * fourth;
        Ok(if is_far { Moving { parameters: moving, is_finite } } else { Moving::default() })
    }
}

/// Names the columns that the data do not determine, or determine only barely.
pub(super) fn collinearity(objective: &Objective, hessian: &Hessian) -> Option<Warning> {
    let (columns, penalty) = (&objective.model().standardisation, &objective.penalty);
    if penalty.has_kinks() {
        return None;
    }
    let Some(factor) = hessian.factor(objective) else {
        let is_free = (0..penalty.l2.len()).all(|j| penalty.is_free(j));
        let is_short = objective.past.is_none() && objective.source.rows() < columns.width() as f64;
        return (is_free && is_short)
            .then(|| Warning::Collinear { columns: (0..columns.columns).collect() });
    };
    let collinear =
        columns.columns_of(&factor.undetermined()).map(|columns| Warning::Collinear { columns });
    collinear.or_else(|| {
        let barely =
            (hessian.precision == Precision::Qr).then(|| factor.head.barely_determined())?;
        columns.columns_of(&barely).map(|columns| Warning::IllConditioned { columns })
    })
}
