//! The proximal gradient step and its line searches.

use crate::control::Control;
use crate::error::{Error, Result, ensure, positive};
use crate::kernels::vector::{inner, soft_threshold};
use crate::linalg::{moved, norm};
use crate::model::{FiniteSum, Query, Regulariser, Structure};
use crate::optim::{Length, Status, Tolerance, Trial, backtrack_to, bracket, refuse_lasso};
use crate::sampling::{Purpose, fill_normal, generator};

/// Steps stay within these, so that their reciprocals and their products with a gradient are
/// finite.
const SHORTEST_STEP: f64 = 1e-300;
pub(super) const LONGEST_STEP: f64 = 1e100;
/// With a factor nearer to one, a single search could take millions of passes.
const SLOWEST_SHRINK: f64 = 0.999;
/// An exact search ends when the derivative has fallen to this share of its first value.
const FLAT: f64 = 1e-10;
/// A change below this share of the objective may be the rounding of its sum.
const VALUE_ROUNDING: f64 = 1e-10;
/// Power iteration ends, within these rounds, when its estimate grows by less than `SETTLED`. It
/// approaches the eigenvalue from below, so the result is multiplied by `SAFETY`.
const POWER_ROUNDS: std::ops::Range<usize> = 20..200;
const SETTLED: f64 = 1e-4;
const SAFETY: f64 = 1.02;

/// How a full-gradient method picks its step η.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum StepRule {
    /// 1/L, with L estimated, for a linear model whose curvature is bounded. Otherwise
    /// backtracking, each time from twice the last step.
    #[default]
    Auto,
    /// This step.
    Fixed(f64),
    /// Starts at `initial` and multiplies by `shrink` until the descent lemma holds.
    Backtracking {
        /// The first step tried.
        initial: f64,
        /// β, between 0 and 1.
        shrink: f64,
    },
    /// The minimum along the gradient.
    Exact,
}

/// A point, with the smooth part's gradient and, if it came free or was asked for, its value.
#[derive(Clone)]
pub(super) struct Point {
    pub x: Vec<f64>,
    pub gradient: Vec<f64>,
    pub value: Option<f64>,
}

/// An objective as a smooth part, which takes in the ridge, and a lasso part; and the
/// rule that says when it is at its minimum.
pub(super) struct Composite<'a> {
    problem: &'a dyn FiniteSum,
    pub penalty: Regulariser,
    tolerance: Tolerance<'a>,
}

impl<'a> Composite<'a> {
    pub(super) fn new(problem: &'a dyn FiniteSum, start: &[f64], tol: f64) -> Self {
        Self {
            problem,
            penalty: Regulariser::of(problem),
            tolerance: Tolerance::new(problem, start, tol),
        }
    }

    pub(super) fn check(
        &mut self,
        at: &Point,
        stuck: bool,
        control: &Control,
    ) -> Result<Option<Status>> {
        self.tolerance.check((&at.x, &at.gradient), stuck, control)
    }

    pub(super) fn at(&self, x: Vec<f64>, control: &Control) -> Result<Point> {
        let (mut gradient, value) = self.problem.mean_gradient(&x, control)?;
        self.penalty.add_ridge_gradient(&x, &mut gradient);
        let value = value.map(|value| value + self.penalty.ridge_value(&x));
        Ok(Point { x, gradient, value })
    }

    /// [`Composite::at`], with the value if the objective has one at all.
    pub(super) fn valued(&self, x: Vec<f64>, control: &Control) -> Result<Point> {
        let mut point = self.at(x, control)?;
        if point.value.is_none() {
            point.value = match self.problem.mean_value(&point.x, control) {
                Err(Error::Missing(_)) => None,
                value => Some(value? + self.penalty.ridge_value(&point.x)),
            };
        }
        Ok(point)
    }

    pub(super) fn objective(&self, point: &Point) -> Option<f64> {
        point.value.map(|value| value + self.penalty.lasso_value(&point.x))
    }

    pub(super) fn step(&self, from: &Point, step: f64) -> Vec<f64> {
        let mut x = moved(&from.x, -step, &from.gradient);
        x.iter_mut().zip(&self.penalty.l1).for_each(|(x, l1)| *x = soft_threshold(*x, step * l1));
        x
    }

    /// The first of `step`, `step * shrink`, … under the descent lemma's bound, and where it leads.
    pub(super) fn backtrack(
        &self,
        from: &Point,
        step: f64,
        shrink: f64,
        control: &Control,
    ) -> Result<(f64, Point)> {
        let trial = |step| {
            control.poll()?;
            let to = self.valued(self.step(from, step), control)?;
            let change = moved(&to.x, -1.0, &from.x);
            let bound = inner(&change, &change) / (2.0 * step);
            let holds = excess(from, &to, &change) <= bound && bound.is_finite();
            Ok(if holds { Trial::Accept(to) } else { Trial::Shrink(shrink) })
        };
        let is_finite = from.gradient.iter().all(|g| g.is_finite());
        let found = backtrack_to(if is_finite { SHORTEST_STEP } else { step }, step, trial)?;
        Ok(found.unwrap_or_else(|| (SHORTEST_STEP, from.clone())))
    }

    /// The zero of the derivative along the gradient, by the secant method from `step`.
    pub(super) fn line_minimum(
        &self,
        from: &Point,
        step: f64,
        control: &Control,
    ) -> Result<(f64, Point)> {
        let first = -inner(&from.gradient, &from.gradient);
        let (mut last, mut found) = ((0.0, first), (step, from.clone()));
        bracket(step, |step| {
            let to = self.at(self.step(from, step), control)?;
            let derivative = -inner(&to.gradient, &from.gradient);
            let secant = Some(step - derivative * (step - last.0) / (derivative - last.1));
            if derivative.is_finite() {
                (last, found) = ((step, derivative), (step, to));
            }
            Ok(match derivative {
                _ if derivative.abs() <= FLAT * first.abs() => Length::Right,
                ..0.0 => Length::Short(secant),
                _ => Length::Long(secant),
            })
        })?;
        Ok(found)
    }

    /// Checks a rule, and turns `Auto` into 1/L where L exists.
    pub(super) fn resolve(&self, rule: StepRule, control: &Control) -> Result<StepRule> {
        match rule {
            StepRule::Fixed(step) => positive("step", step)?,
            StepRule::Backtracking { initial, shrink } => {
                positive("initial_step", initial)?;
                let valid = shrink > 0.0 && shrink <= SLOWEST_SHRINK;
                ensure!(valid, "shrink", "must be in (0, {SLOWEST_SHRINK}], got {shrink}");
            }
            StepRule::Exact => refuse_lasso("exact line search", self.problem)?,
            StepRule::Auto => {
                return Ok(self.smoothness(control)?.map_or(rule, |l| StepRule::Fixed(l.recip())));
            }
        }
        Ok(rule)
    }

    /// L, from the loss's curvature bound and power iteration on XᵀWX.
    fn smoothness(&self, control: &Control) -> Result<Option<f64>> {
        let Structure::Linear(glm) = self.problem.structure() else { return Ok(None) };
        let Some(bound) = glm.model.family.facts().curvature_bound else { return Ok(None) };
        let squares = glm.least_squares();
        let mut query = Query::at(&vec![0.0; squares.dim()]);
        query.direction = query.theta.clone();
        fill_normal(&mut generator(0, Purpose::Probe), &mut query.direction);
        let mut largest = 0.0;
        for round in 0..POWER_ROUNDS.end {
            let length = norm(&query.direction);
            query.direction.iter_mut().for_each(|v| *v /= length);
            query.direction = squares.pass(&query, control)?.gradient;
            let last = std::mem::replace(&mut largest, norm(&query.direction));
            if !largest.is_normal()
                || round >= POWER_ROUNDS.start && largest - last < SETTLED * largest
            {
                break;
            }
        }
        if !largest.is_finite() {
            return Err(Error::overflow());
        }
        let smoothness = SAFETY * bound * largest / glm.total_weight + self.problem.penalty().l2;
        Ok(smoothness.is_normal().then_some(smoothness))
    }
}

/// How far the smooth part at `to` lies above its tangent at `from`. Where values are missing, or
/// their difference is lost in rounding, the gradients give it by the trapezoid rule.
pub(super) fn excess(from: &Point, to: &Point, change: &[f64]) -> f64 {
    let derivative = inner(&from.gradient, change);
    match from.value.zip(to.value) {
        Some((before, after))
            if !after.is_finite() || (after - before).abs() > VALUE_ROUNDING * before.abs() =>
        {
            after - before - derivative
        }
        _ => 0.5 * (inner(&to.gradient, change) - derivative),
    }
}
