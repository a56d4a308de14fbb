//! The elastic net.

use serde::{Deserialize, Serialize};

use crate::error::{Result, non_negative};
use crate::kernels::vector::soft_threshold;
use crate::linalg::select;

/// The penalty `l1`·‖w‖₁ + `l2`/2·‖w‖², on every parameter but the intercepts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Penalty {
    /// The lasso strength.
    pub l1: f64,
    /// The ridge strength.
    pub l2: f64,
}

impl Penalty {
    pub(crate) fn check(self) -> Result<()> {
        non_negative("l1", self.l1)?;
        non_negative("l2", self.l2)
    }
}

/// The penalty Σ l1ⱼ|xⱼ| + l2ⱼxⱼ²/2, with a strength for each parameter, and any bounds on them.
#[derive(Clone, Debug)]
pub(crate) struct Regulariser {
    pub l1: Vec<f64>,
    pub l2: Vec<f64>,
    /// Empty if there are none.
    pub bounds: Vec<(f64, f64)>,
}

impl Regulariser {
    /// Whether it has a lasso term or a bound, so that no linear solve gives Newton's step.
    pub(crate) fn has_kinks(&self) -> bool {
        !self.bounds.is_empty() || self.l1.iter().any(|&l1| l1 > 0.0)
    }

    #[inline(always)]
    fn bounds(&self, j: usize) -> (f64, f64) {
        self.bounds.get(j).copied().unwrap_or((f64::NEG_INFINITY, f64::INFINITY))
    }

    pub(crate) fn is_unbounded(&self, j: usize) -> bool {
        self.bounds(j) == (f64::NEG_INFINITY, f64::INFINITY)
    }

    /// The nearest value to `x` that coordinate `j` may take.
    #[inline(always)]
    pub(crate) fn bounded(&self, j: usize, x: f64) -> f64 {
        match self.bounds.get(j) {
            Some(&(lower, _)) if x < lower => lower,
            Some(&(_, upper)) if x > upper => upper,
            _ => x,
        }
    }

    /// The nearest point to `x` within the bounds.
    pub(crate) fn project(&self, mut x: Vec<f64>) -> Vec<f64> {
        (0..self.bounds.len()).for_each(|j| x[j] = self.bounded(j, x[j]));
        x
    }

    pub(crate) fn lasso_value(&self, x: &[f64]) -> f64 {
        self.l1.iter().zip(x).map(|(l1, x)| l1 * x.abs()).sum()
    }

    pub(crate) fn ridge_value(&self, x: &[f64]) -> f64 {
        self.l2.iter().zip(x).map(|(l2, x)| 0.5 * l2 * x * x).sum()
    }

    pub(crate) fn value(&self, x: &[f64]) -> f64 {
        self.lasso_value(x) + self.ridge_value(x)
    }

    #[inline(always)]
    pub(crate) fn add_ridge_gradient(&self, x: &[f64], gradient: &mut [f64]) {
        gradient.iter_mut().zip(&self.l2).zip(x).for_each(|((g, l2), x)| *g += l2 * x);
    }

    /// Coordinate `j` of the shortest subgradient, given that of the smooth part's gradient.
    pub(crate) fn violation(&self, j: usize, x: f64, gradient: f64) -> f64 {
        let shortest = if x == 0.0 {
            soft_threshold(gradient, self.l1[j])
        } else {
            gradient + self.l1[j].copysign(x)
        };
        let (lower, upper) = self.bounds(j);
        if shortest > 0.0 && x <= lower || shortest < 0.0 && x >= upper { 0.0 } else { shortest }
    }

    /// The minimum of coordinate `j`'s lasso term plus a parabola that has this derivative and
    /// curvature at `x`, within its bounds.
    #[inline(always)]
    pub(crate) fn proximal(&self, j: usize, x: f64, derivative: f64, curvature: f64) -> f64 {
        self.bounded(j, soft_threshold(x - derivative / curvature, self.l1[j] / curvature))
    }

    /// The change of coordinate `j`'s lasso term when `x` moves by `step`, without cancellation.
    #[inline]
    pub(crate) fn lasso_change(&self, j: usize, x: f64, step: f64) -> f64 {
        self.l1[j]
            * if x * (x + step) > 0.0 { x.signum() * step } else { (x + step).abs() - x.abs() }
    }

    /// The interval about `x` on which coordinate `j`'s lasso term is linear and its bounds hold.
    /// At a kink it is `x`.
    pub(crate) fn linear_piece(&self, j: usize, x: f64) -> (f64, f64) {
        let free = self.l1[j] == 0.0;
        let low = if free || x < 0.0 { f64::NEG_INFINITY } else { 0.0 };
        let (high, (lower, upper)) =
            (if free || x > 0.0 { f64::INFINITY } else { 0.0 }, self.bounds(j));
        (low.max(lower), high.min(upper))
    }

    /// Whether the lasso term has a derivative in coordinate `j` at `x`, and no bound is met.
    pub(crate) fn is_smooth_at(&self, j: usize, x: f64) -> bool {
        let (lower, upper) = self.bounds(j);
        (x != 0.0 || self.l1[j] == 0.0) && lower < x && x < upper
    }

    /// Whether no penalty keeps coordinate `j` finite.
    pub(crate) fn is_free(&self, j: usize) -> bool {
        self.l1[j] == 0.0 && self.l2[j] == 0.0
    }

    /// The penalty of these coordinates alone.
    pub(crate) fn select(&self, coordinates: &[usize]) -> Self {
        let bounds = coordinates.iter().filter_map(|&j| self.bounds.get(j).copied()).collect();
        Self { l1: select(&self.l1, coordinates), l2: select(&self.l2, coordinates), bounds }
    }
}
