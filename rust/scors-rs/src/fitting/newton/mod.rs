//! Damped Newton for a linear model: the one minimiser behind `fit`, streams and partitions.
//!
//! It minimises the loss of some rows, which it sees only through passes, plus a [`Quadratic`]
//! for rows that are gone, plus a penalty. All of these are sums, in working coordinates.

mod direction;
mod hessian;
mod lasso;
mod on_columns;
mod stopping;
mod working_set;

pub(crate) use direction::{Kind, MAX_HESSIAN_DIM};
pub(crate) use hessian::{SAMPLING_RATE, add_gauge, centre_classes};
pub(crate) use stopping::Goal;

use self::hessian::{Hessian, Schedule};
use super::quadratic::Quadratic;
use super::setup::Setup;
use crate::data::Columns;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{Secants, Symmetric, moved};
use crate::objectives::Regulariser;
use crate::objectives::glm::{Curvature, Query, RowCost, Summary, Totals};
use crate::solvers::driver::{Method, Plan};
use crate::{Control, Error, Family, Result, Solution, Status};

pub(crate) type Source<'a> = dyn FnMut(&Query, &Control) -> Result<Summary> + 'a;

pub(crate) struct Problem<'a> {
    pub setup: &'a Setup,
    pub source: &'a mut Source<'a>,
    pub rows: f64,
    pub cost: RowCost,
    pub prior: Option<&'a Quadratic>,
    pub penalty: Regulariser,
    pub kind: Kind<'a>,
}

/// Where to begin, and what is known there.
#[derive(Default)]
pub(crate) struct Start {
    pub theta: Vec<f64>,
    /// About the null model's objective. A start above it is compared with the null model.
    pub reference: f64,
    /// An estimate of the rows' Hessian.
    pub hessian: Option<Symmetric>,
    /// A sketch for sampling the first Hessian.
    pub sketch: Vec<f64>,
    /// Sampled rows for each parameter.
    pub rate: Option<f64>,
    /// The width over which Huber's curvature is smoothed at first.
    pub smoothing: f64,
    pub seed: u64,
}

impl Start {
    /// The null model.
    pub(crate) fn cold(setup: &Setup, seed: u64) -> Self {
        let kinked = matches!(setup.design.family, Family::Huber { .. });
        let smoothing =
            if kinked { 0.5 * setup.response_spread + 1e-3 * setup.margin_scale() } else { 0.0 };
        Self { theta: setup.null_parameters(), smoothing, seed, ..Self::default() }
    }
}

pub(crate) struct Point {
    pub theta: Vec<f64>,
    /// The whole objective.
    pub value: f64,
    /// The gradient of all but the lasso term.
    gradient: Vec<f64>,
    /// The rows alone.
    pub rows: Summary,
}

/// A direction, and the fall of the objective that a full step along it promises.
struct Step {
    delta: Vec<f64>,
    gap: f64,
    /// Whether `gap` accounts for every coordinate.
    complete: bool,
}

pub(crate) struct Newton<'a> {
    pub problem: Problem<'a>,
    goal: Goal,
    /// The last point evaluated.
    pub point: Point,
    /// The answer, which is one more step on; empty until there is one.
    answer: Vec<f64>,
    pub reference: f64,
    hessian: Option<Hessian>,
    schedule: Schedule,
    secants: Secants,
    columns: Columns,
    /// Without a Hessian: the columns' means, by which the preconditioner centres them.
    means: Vec<f64>,
    pub smoothing: f64,
    last_gap: f64,
    /// Coordinates already tried for an escape from an extreme value.
    probed: Vec<usize>,
    /// Coordinates on their way to infinity.
    pub runaway: Vec<usize>,
}

impl<'a> Newton<'a> {
    pub(crate) fn new(
        problem: Problem<'a>,
        start: Start,
        goal: Goal,
        control: &Control,
    ) -> Result<Self> {
        let Start { theta, reference, hessian, sketch, rate, smoothing, seed } = start;
        let mut newton = Self {
            schedule: Schedule::new(&problem, rate, sketch, seed),
            problem,
            goal,
            point: Point { theta: vec![], value: 0.0, gradient: vec![], rows: Summary::default() },
            answer: Vec::new(),
            reference,
            hessian: None,
            secants: Secants::default(),
            columns: Columns::default(),
            means: Vec::new(),
            smoothing,
            last_gap: f64::INFINITY,
            probed: Vec::new(),
            runaway: Vec::new(),
        };
        let null = newton.problem.setup.null_parameters();
        let cold = theta == null;
        newton.point = newton.evaluate(theta, hessian.is_none(), control)?;
        let mut known = hessian;
        if !cold && newton.point.value > reference {
            let fallback = newton.evaluate(null, false, control)?;
            newton.reference = fallback.value;
            if fallback.value < newton.point.value {
                (newton.point, known) = (fallback, None);
            }
        }
        if !newton.point.value.is_finite() {
            return Err(Error::overflow());
        }
        if cold || !newton.reference.is_finite() {
            newton.reference = newton.point.value;
        }
        match known {
            Some(known) => newton.install(known, false),
            None if newton.adopt_curvature() => {}
            None => newton.refresh(control)?,
        }
        Ok(newton)
    }

    pub(crate) fn run(
        &mut self,
        limit: u64,
        record_every: Option<u64>,
        control: &Control,
    ) -> Result<Solution> {
        Plan { problem: None, limit, at_limit: Status::MaxIter, record_every }.drive(self, control)
    }

    /// The best parameters so far, in working coordinates.
    pub(crate) fn theta(&self) -> &[f64] {
        if self.answer.is_empty() { &self.point.theta } else { &self.answer }
    }

    /// The totals of the rows and the prior.
    pub(crate) fn totals(&self) -> Totals {
        let mut totals = self.point.rows.totals;
        self.problem.prior.iter().for_each(|prior| totals.add(&prior.totals));
        totals
    }

    fn family(&self) -> Family {
        self.problem.setup.design.family
    }

    fn query(&self, theta: &[f64]) -> Query {
        Query { smoothing: self.smoothing, ..Query::at(theta) }
    }

    /// One pass. The objective is infinite if anything overflowed.
    fn evaluate(
        &mut self,
        theta: Vec<f64>,
        with_hessian: bool,
        control: &Control,
    ) -> Result<Point> {
        let mut query = self.query(&theta);
        if !matches!(self.problem.kind, Kind::Hessian) {
            query.curvature = Curvature::Diagonal;
            query.keep_curvatures = !matches!(self.problem.kind, Kind::HessianFree(None));
        } else if with_hessian {
            self.ask_for_hessian(&mut query);
        }
        if !theta.iter().all(|x| x.is_finite()) {
            return Ok(Point {
                theta,
                value: f64::INFINITY,
                gradient: vec![],
                rows: Summary::default(),
            });
        }
        let rows = (self.problem.source)(&query, control)?;
        let (mut value, mut gradient) = (rows.totals.deviance, rows.gradient.clone());
        if let Some(prior) = self.problem.prior {
            let (prior_value, prior_gradient) = prior.at(&theta);
            value += prior_value;
            add_scaled(1.0, &prior_gradient, &mut gradient);
        }
        self.problem.penalty.add_ridge_gradient(&theta, &mut gradient);
        value += self.problem.penalty.value(&theta);
        let value = if value.is_finite() { value } else { f64::INFINITY };
        Ok(Point { theta, value, gradient, rows })
    }

    /// The objective's derivative along `delta`, with the lasso term's taken over the whole step.
    fn slope(&self, gradient: &[f64], delta: &[f64]) -> f64 {
        if !self.problem.penalty.has_lasso() {
            return inner(gradient, delta);
        }
        let lasso = self.problem.penalty.l1.iter().zip(&self.point.theta).zip(delta);
        let lasso: f64 = lasso.map(|((l1, x), d)| l1 * ((x + d).abs() - x.abs())).sum();
        inner(gradient, delta) + lasso
    }

    /// Backtracks along `step` and moves there. Returns whether any length would do.
    fn search(&mut self, step: &Step, control: &Control) -> Result<bool> {
        let setup = self.problem.setup;
        let mut length = 1.0f64;
        if !self.family().has_identity_link() {
            // A far longer step can strand a few rows where their curvature underflows.
            let room = (2.0 * setup.reach(&self.point.theta)).max(10.0);
            length = length.min(room / setup.reach(&step.delta));
        }
        let first_slope = -2.0 * step.gap;
        let travel = (2.0 * step.gap / self.totals().curvature).sqrt();
        let mut with_hessian =
            self.is_due(length * travel, length * setup.reach(&step.delta), step.gap);
        // Huber's curvature is smoothed over about the distance that the margins move.
        let smoothing = self.smoothing;
        self.smoothing = travel.min(smoothing / 2.0).max(smoothing / 4.0);
        let wanted = with_hessian;
        for tries in 0..80 {
            let next = self.evaluate(
                moved(&self.point.theta, length, &step.delta),
                with_hessian,
                control,
            )?;
            let rise = next.value - self.point.value;
            // Near the optimum a change of value is lost in rounding, but the slope is not.
            let level = rise <= 1e-11 * self.reference.abs().max(self.point.value.abs());
            if rise <= 1e-4 * length * first_slope
                || level && self.slope(&next.gradient, &step.delta) <= -0.5 * first_slope
            {
                let last = std::mem::replace(&mut self.point, next);
                if tries > 0 {
                    self.smoothing = (length * travel).min(4.0 * smoothing).max(smoothing / 2.0);
                }
                if !self.adopt_curvature() {
                    match wanted || tries > 0 {
                        true => self.refresh(control)?,
                        false => self.learn_secant(&last, length * travel),
                    }
                }
                return Ok(true);
            }
            let parabola = -first_slope * length / (2.0 * (rise - first_slope * length));
            length *= if parabola.is_nan() { 0.1 } else { parabola.clamp(0.1, 0.5) };
            with_hessian = false;
        }
        Ok(false)
    }
}

impl Method for Newton<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let step = self.direction(control)?;
        if !step.gap.is_finite() {
            return Err(Error::overflow());
        }
        if self.is_close(&step) {
            return self.conclude(step, control);
        }
        let moved = self.search(&step, control)?;
        self.last_gap = step.gap;
        if moved || self.sharpen(control)? {
            return Ok(None);
        }
        Ok(Some(if step.gap <= 1e-9 * self.reference {
            Status::Converged
        } else {
            Status::Stalled
        }))
    }

    fn estimate(&self) -> Vec<f64> {
        let mut theta = self.theta().to_vec();
        let design = &self.problem.setup.design;
        design.frame.to_raw(&mut theta);
        centre_classes(design, &mut theta, design.frame.first());
        theta
    }

    fn value(&self) -> Option<f64> {
        Some(self.point.value)
    }
}
