//! Newton's loop.

use super::diagnosis::{Candidate, collinearity};
use super::hessian::{Hessian, Precision};
use super::objective::{Objective, Point};
use super::refresh::Refresh;
use super::search::Direction;
use super::start::Start;
use super::steps::{Local, Needs, Step};
use super::stopping::{Goal, Stopping};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::vector::inner;
use crate::linalg::{Symmetric, moved, reciprocals};
use crate::model::{Curvature, LinearModel, Query, Regulariser, SKETCH_VECTORS};
use crate::optim::{Method, Plan, Solution, Status};
use crate::warning::Warning;

const DEFAULT_MAX_ITER: u64 = 200;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    pub tol: Option<f64>,
    pub max_iter: Option<u64>,
    pub record_every: Option<u64>,
    pub seed: u64,
}

/// The end of a run, in standardised coordinates.
pub(crate) struct Optimum {
    pub theta: Vec<f64>,
    /// The last point evaluated, within one small step of `theta`, with the last Hessian.
    pub point: Point,
    /// The parameters on their way to infinity.
    pub separated: Vec<usize>,
    /// Whether the normal equations were too ill-conditioned.
    pub needs_qr: bool,
    /// Whether the last Hessian came from a sample of the rows.
    pub is_sampled: bool,
    /// About the null model's objective.
    pub reference: f64,
    /// In raw coordinates.
    pub solution: Solution,
}

impl Optimum {
    /// The exact Hessian of least squares, if the run has left it in the layout of `model`.
    pub(crate) fn constant_hessian(&self, model: &LinearModel) -> Option<&Symmetric> {
        let is_exact = model.family.facts().is_quadratic && !self.is_sampled && !self.needs_qr;
        self.point.rows.hessian.as_ref().filter(|rows| is_exact && rows.head() == model.head())
    }
}

pub(crate) struct Newton<'a> {
    objective: Objective<'a>,
    step: Box<dyn Step + 'a>,
    refresh: Refresh,
    stopping: Stopping,
    point: Point,
    hessian: Hessian,
    outcome: Outcome,
}

/// What the checks at the end have found.
#[derive(Default)]
struct Outcome {
    /// One step on from the certified point; empty until there is one.
    answer: Vec<f64>,
    separated: Vec<usize>,
    /// Columns already probed for an extreme value.
    probed: Vec<usize>,
}

impl Method for Newton<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let Self { objective, point, hessian, stopping, .. } = self;
        let accuracy = stopping.accuracy(objective, point);
        let step = self.step.direction(&Local { objective, point, hessian, accuracy }, control)?;
        let direction = Direction::new(objective, point, step);
        if !direction.gap.is_finite() {
            return Err(Error::overflow());
        }
        stopping.measure(objective, point, hessian, &direction);
        let is_sharp = hessian.precision > Precision::Sampled && self.refresh.is_fresh();
        let is_at_limit = stopping.is_at_limit(objective, point, hessian, is_sharp);
        if stopping.is_met(objective, point, hessian, &direction)
            || stopping.is_slow() && is_at_limit
        {
            return self.conclude(&direction, control);
        }
        if direction.gap > 0.0 && self.go(&direction, control)? {
            Ok(None)
        } else if !is_sharp {
            self.raise_precision(Precision::Exact, control)
        } else if is_at_limit {
            self.conclude(&direction, control)
        } else if self.may_use_qr() {
            self.raise_precision(Precision::Qr, control)
        } else {
            Ok(Some(Status::Stalled))
        }
    }

    fn estimate(&self) -> Vec<f64> {
        let (model, mut theta) = (self.objective.model(), self.theta().to_vec());
        model.standardisation.to_raw(&mut theta);
        model.centre_classes(&mut theta, model.standardisation.first());
        theta
    }

    fn value(&self) -> Option<f64> {
        Some(self.point.value)
    }
}

impl<'a> Newton<'a> {
    pub(crate) fn new(
        objective: Objective<'a>,
        step: Box<dyn Step + 'a>,
        start: Start,
        goal: Goal,
        control: &Control,
    ) -> Result<Self> {
        let Start {
            theta,
            mut reference,
            hessian: known,
            sketch,
            curvature,
            rate,
            smoothing,
            seed,
        } = start;
        let mut refresh = Refresh::new(&objective, rate, seed, goal == Goal::Rounding);
        let (mut query, mut precision) =
            step.needs().query(objective.penalty.project(theta), smoothing);
        let waits = curvature <= 0.0 && refresh.needs_total_curvature();
        if step.needs() == Needs::Hessian && known.is_none() && !waits {
            precision = refresh.ask(&mut query, |_| sketch.clone(), curvature);
        }
        let null = objective.penalty.project(objective.setup.null_parameters());
        let is_cold = query.theta == null;
        let mut point = objective.evaluate(query, control)?;
        point.rows.hessian = point.rows.hessian.or(known);
        if !is_cold && point.value > reference {
            let fallback = objective.evaluate(step.needs().query(null, smoothing).0, control)?;
            reference = fallback.value;
            point = if fallback.value < point.value { fallback } else { point };
        }
        if is_cold || !reference.is_finite() {
            reference = point.value;
        }
        if step.needs() == Needs::Hessian && point.rows.hessian.is_none() && point.value.is_finite()
        {
            let mut query = step.needs().query(point.theta, smoothing).0;
            precision = refresh.ask(&mut query, |_| sketch, point.totals.curvature);
            point = objective.evaluate(query, control)?;
        }
        if !point.value.is_finite() {
            return Err(Error::overflow());
        }
        let (hessian, stopping) = (
            Hessian::new(&objective, &mut point, precision, control)?,
            Stopping::new(goal, reference),
        );
        Ok(Self { objective, step, refresh, stopping, point, hessian, outcome: Outcome::default() })
    }

    /// Iterates until the goal is met, or the limits are.
    pub(crate) fn solve(&mut self, limits: Limits, control: &Control) -> Result<Solution> {
        let (limit, record_every) =
            (limits.max_iter.unwrap_or(DEFAULT_MAX_ITER), limits.record_every);
        let plan = Plan { problem: None, limit, at_limit: Status::MaxIter, record_every };
        let mut solution = plan.drive(self, control)?;
        if self.stopping.goal.is_exact() {
            if !solution.x.iter().all(|x| x.is_finite()) {
                return Err(Error::overflow());
            }
            solution.warnings.extend(match self.outcome.separated.is_empty() {
                true => collinearity(&self.objective, &self.hessian),
                false => Some(Warning::Separated),
            });
        }
        Ok(solution)
    }

    /// Goes on under another `penalty` with the same bounds and kind of step. The last gradient and
    /// Hessian give the first step towards its optimum, with no pass.
    pub(crate) fn set_penalty(&mut self, penalty: Regulariser, control: &Control) -> Result<()> {
        let Self { objective, point, hessian, .. } = self;
        let old = std::mem::replace(&mut objective.penalty, penalty);
        point.value += objective.penalty.value(&point.theta) - old.value(&point.theta);
        for (j, gradient) in point.gradient.iter_mut().enumerate() {
            *gradient += (objective.penalty.l2[j] - old.l2[j]) * point.theta[j];
        }
        point.smoothing = objective.setup.first_smoothing();
        hessian.change_ridge(objective, point, &old.l2, control)?;
        self.stopping.restart();
        self.outcome = Outcome::default();
        Ok(())
    }

    /// Half the rows' deviance at [`Newton::theta`], to within the last gap.
    pub(crate) fn deviance(&self) -> f64 {
        let Point { theta, rows, .. } = &self.point;
        (rows.totals.deviance + inner(&rows.gradient, &moved(self.theta(), -1.0, theta))).max(0.0)
    }

    pub(crate) fn finish(mut self, limits: Limits, control: &Control) -> Result<Optimum> {
        self.solve(limits, control).map(|solution| self.into_optimum(solution))
    }

    pub(crate) fn into_optimum(self, solution: Solution) -> Optimum {
        let (theta, needs_qr) = (self.theta().to_vec(), self.hessian.precision == Precision::Qr);
        let Self { mut point, hessian, stopping, outcome: Outcome { separated, .. }, .. } = self;
        point.rows.hessian = hessian.rows;
        let (is_sampled, reference) = (hessian.precision == Precision::Sampled, stopping.reference);
        Optimum { theta, point, separated, needs_qr, is_sampled, reference, solution }
    }

    /// The best parameters so far, in standardised coordinates.
    pub(crate) fn theta(&self) -> &[f64] {
        if self.outcome.answer.is_empty() { &self.point.theta } else { &self.outcome.answer }
    }

    /// The last point evaluated.
    pub(crate) fn point(&self) -> &Point {
        &self.point
    }

    /// H⁻¹v, by the diagonal alone if no Hessian is stored.
    pub(crate) fn precondition(&self, v: &[f64], control: &Control) -> Result<Vec<f64>> {
        match self.hessian.factor(&self.objective) {
            Some(factor) => factor.solve(v, control),
            None => {
                Ok(reciprocals(&self.hessian.diagonal).iter().zip(v).map(|(h, v)| h * v).collect())
            }
        }
    }

    /// Roughly, the parameters that the data fix and the penalty does not.
    pub(crate) fn degrees_of_freedom(&self) -> f64 {
        let (penalty, theta) = (&self.objective.penalty, self.theta());
        let shares = reciprocals(&self.hessian.diagonal).into_iter().enumerate();
        let active = shares.filter(|&(j, h)| h > 0.0 && penalty.is_smooth_at(j, theta[j]));
        active.map(|(j, h)| 1.0 - penalty.l2[j] * h).sum()
    }

    /// See [`Hessian::sketch`].
    pub(crate) fn sketch(&self, count: usize, seed: u64) -> Vec<f64> {
        self.hessian.sketch(&self.objective, count, seed)
    }

    /// A query for the next point, with a new stored Hessian if one is `wanted`.
    fn query(&mut self, smoothing: f64, wanted: bool) -> (Query, Precision) {
        let (mut query, mut precision) =
            self.step.needs().query(self.point.theta.clone(), smoothing);
        if wanted && self.step.needs() == Needs::Hessian {
            let sketch = |seed| self.hessian.sketch(&self.objective, SKETCH_VECTORS, seed);
            precision = self.refresh.ask(&mut query, sketch, self.point.totals.curvature);
        }
        (query, precision)
    }

    /// Moves along `direction`, and returns whether any length would do.
    fn go(&mut self, direction: &Direction, control: &Control) -> Result<bool> {
        let (length, drift) = direction.first_length(&self.objective, &self.point);
        let is_due =
            self.refresh.is_due(&self.objective, &self.hessian, drift, self.stopping.progress());
        // A kink is smoothed over about the distance that the linear predictors move.
        let before = self.point.smoothing;
        let smoothing = drift.min(before / 2.0).max(before / 4.0);
        let (first, precision) = self.query(smoothing, is_due);
        let queries = [first, self.query(smoothing, false).0];
        let from = (&self.point, self.stopping.reference);
        let Some((taken, next)) =
            direction.search(&self.objective, from, length, queries, control)?
        else {
            return Ok(false);
        };
        let last = std::mem::replace(&mut self.point, next);
        if self.step.needs() != Needs::Hessian || is_due && taken == length {
            self.adopt_hessian(precision, control)?;
        } else if taken < length {
            self.refresh_hessian(control)?;
        } else if !self.refresh.is_fresh() {
            let step = moved(&self.point.theta, -1.0, &last.theta);
            self.hessian.secants.push(step, moved(&self.point.gradient, -1.0, &last.gradient));
        }
        Ok(true)
    }

    fn adopt_hessian(&mut self, precision: Precision, control: &Control) -> Result<()> {
        self.hessian = Hessian::new(&self.objective, &mut self.point, precision, control)?;
        self.refresh.restart();
        Ok(())
    }

    /// Evaluates the current point again, for its Hessian.
    fn refresh_hessian(&mut self, control: &Control) -> Result<()> {
        let (query, precision) = self.query(self.point.smoothing, true);
        self.point = self.objective.evaluate(query, control)?;
        if !self.point.value.is_finite() {
            return Err(Error::overflow());
        }
        self.adopt_hessian(precision, control)
    }

    /// Goes on with Hessians of at least this precision.
    fn raise_precision(&mut self, least: Precision, control: &Control) -> Result<Option<Status>> {
        self.refresh.precision = self.refresh.precision.max(least);
        self.stopping.restart();
        self.refresh_hessian(control).map(|()| None)
    }

    /// A past and an eliminated factor are known only by their normal equations, and a lasso solves
    /// none.
    fn may_use_qr(&self) -> bool {
        let Objective { past, penalty, .. } = &self.objective;
        self.hessian.rows.as_ref().is_some_and(|rows| rows.head() == rows.side())
            && self.hessian.precision < Precision::Qr
            && past.is_none()
            && !penalty.has_kinks()
    }

    /// Ends the run at a point that meets the stopping rule, unless its small gap misleads.
    fn conclude(&mut self, direction: &Direction, control: &Control) -> Result<Option<Status>> {
        let may_use_qr = self.may_use_qr();
        let Self { objective, point, hessian, stopping, outcome, .. } = self;
        let candidate = Candidate { objective, point, hessian, direction };
        let (is_exact, saturates) =
            (stopping.goal.is_exact(), objective.model().family.saturates());
        let is_solved = is_exact && !objective.penalty.has_kinks();
        let is_blind = is_solved
            && (may_use_qr || hessian.precision == Precision::Sampled)
            && candidate.has_unseen_curvature(control)?;
        if is_blind && hessian.precision == Precision::Sampled {
            return self.raise_precision(Precision::Exact, control);
        }
        if saturates && !matches!(stopping.goal, Goal::Rough(_)) {
            if let Some(better) = candidate.better_point(&mut outcome.probed, control)? {
                self.point = better;
                return self.raise_precision(Precision::Sampled, control);
            }
            if is_exact {
                let moving = candidate.moving(stopping.reference, control)?;
                if moving.is_finite && direction.gap > 0.0 && self.go(direction, control)? {
                    // So few rows' change of curvature would never make the Hessian due.
                    if !self.refresh.is_fresh() {
                        self.refresh_hessian(control)?;
                    }
                    return Ok(None);
                }
                self.outcome.separated = moving.parameters;
            }
        }
        let Self { objective, point, hessian, outcome, .. } = self;
        if outcome.separated.is_empty() {
            if is_exact
                && may_use_qr
                && (is_blind || hessian.factor(objective).is_some_and(|f| !f.head.is_accurate()))
            {
                return self.raise_precision(Precision::Qr, control);
            }
            if direction.gap > 0.0 {
                outcome.answer =
                    objective.penalty.project(moved(&point.theta, 1.0, &direction.step));
            }
        }
        Ok(Some(Status::Converged))
    }
}

impl Needs {
    /// The query that every pass makes for a step with these needs, and the precision that it
    /// leaves: a stored Hessian is then an old one or an estimate.
    fn query(self, theta: Vec<f64>, smoothing: f64) -> (Query, Precision) {
        let query = Query {
            theta,
            smoothing,
            keep_curvatures: self == Self::RowCurvatures,
            ..Query::default()
        };
        match self {
            Self::Hessian => (query, Precision::Sampled),
            _ => (Query { curvature: Curvature::Diagonal, ..query }, Precision::Exact),
        }
    }
}
