//! The proximal gradient step and its line searches.

use crate::control::Control;
use crate::error::{Error, Result, ensure, positive};
use crate::kernels::vector::{inner, soft_threshold};
use crate::linalg::{moved, norm};
use crate::model::{
    Family, FiniteSum, LinearModel, Query, Regulariser, Rows, Structure, summarise,
};
use crate::sampling::{Purpose, fill_normal, generator};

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

/// An objective as a smooth part, which takes in the ridge, and a lasso part.
pub(super) struct Composite<'a> {
    problem: &'a dyn FiniteSum,
    pub penalty: Regulariser,
}

impl<'a> Composite<'a> {
    pub(super) fn new(problem: &'a dyn FiniteSum) -> Self {
        Self { problem, penalty: Regulariser::of(problem) }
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
        mut step: f64,
        shrink: f64,
        control: &Control,
    ) -> Result<(f64, Point)> {
        loop {
            let to = self.valued(self.step(from, step), control)?;
            let change = moved(&to.x, -1.0, &from.x);
            let room = inner(&change, &change) / (2.0 * step);
            let hopeless = step < 1e-300 || !norm(&from.gradient).is_finite();
            if excess(from, &to, &change) <= room && room.is_finite() || hopeless {
                return Ok((step, to));
            }
            step *= shrink;
            control.poll()?;
        }
    }

    /// The zero of the derivative along the gradient, by doubling and then false position.
    pub(super) fn line_minimum(
        &self,
        from: &Point,
        mut step: f64,
        control: &Control,
    ) -> Result<(f64, Point)> {
        let first = -inner(&from.gradient, &from.gradient);
        let (mut low, mut high) = ((0.0, first), (f64::INFINITY, f64::NAN));
        let mut tries = 0;
        loop {
            let to = self.at(self.step(from, step), control)?;
            let derivative = -inner(&to.gradient, &from.gradient);
            tries += 1;
            let narrow = high.0 - low.0 <= 1e-10 * low.0;
            if derivative.abs() <= 1e-10 * first.abs()
                || narrow
                || tries == 100
                || !first.is_finite()
            {
                return Ok((step, to));
            }
            *(if derivative < 0.0 { &mut low } else { &mut high }) = (step, derivative);
            step = match high {
                (f64::INFINITY, _) => 2.0 * step,
                (_, derivative) if !derivative.is_finite() => low.0 + 0.1 * (high.0 - low.0),
                // False position can stick at one end, so every third try bisects.
                _ if tries % 3 == 0 => 0.5 * (low.0 + high.0),
                _ => low.0 + (high.0 - low.0) * low.1 / (low.1 - high.1),
            };
        }
    }

    /// Checks a rule, and turns `Auto` into 1/L where L exists.
    pub(super) fn resolve(&self, rule: StepRule, control: &Control) -> Result<StepRule> {
        match rule {
            StepRule::Fixed(step) => positive("step", step)?,
            StepRule::Backtracking { initial, shrink } => {
                positive("initial_step", initial)?;
                ensure!(
                    shrink > 0.0 && shrink <= 0.999,
                    "shrink",
                    "must be in (0, 0.999], got {shrink}"
                );
            }
            StepRule::Exact => crate::optim::refuse_lasso("exact line search", self.problem)?,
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
        let model = LinearModel {
            family: Family::Gaussian,
            standardisation: glm.model.standardisation.clone(),
        };
        let data = crate::design::Dataset { offset: None, ..glm.data.clone() };
        let mut query = Query::at(&vec![0.0; model.dim()]);
        query.direction = query.theta.clone();
        fill_normal(&mut generator(0, Purpose::Probe), &mut query.direction);
        let mut largest = 0.0;
        for round in 0..200 {
            let length = norm(&query.direction);
            query.direction.iter_mut().for_each(|v| *v /= length);
            query.direction = summarise(&model, &data, Rows::all(&data), &query, control)?.gradient;
            let last = std::mem::replace(&mut largest, norm(&query.direction));
            if !largest.is_normal() || round >= 20 && largest - last < 1e-4 * largest {
                break;
            }
        }
        if !largest.is_finite() {
            return Err(Error::overflow());
        }
        // Power iteration approaches from below.
        let smoothness = 1.02 * bound * largest / glm.total_weight + self.problem.penalty().l2;
        Ok(smoothness.is_normal().then_some(smoothness))
    }
}

/// How far the smooth part at `to` lies above its tangent at `from`. Where values are missing, or
/// their difference is lost in rounding, the gradients give it by the trapezoid rule.
pub(super) fn excess(from: &Point, to: &Point, change: &[f64]) -> f64 {
    let derivative = inner(&from.gradient, change);
    match from.value.zip(to.value) {
        Some((before, after))
            if !after.is_finite() || (after - before).abs() > 1e-10 * before.abs() =>
        {
            after - before - derivative
        }
        _ => 0.5 * (inner(&to.gradient, change) - derivative),
    }
}
