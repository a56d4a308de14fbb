//! Minimising a quadratic plus an L1 penalty.
//!
//! Coordinate descent finds the signs, and a linear solve on the non-zero coordinates then does in
//! one move what would take it thousands of sweeps on correlated columns.

use crate::kernels::vector::{add_scaled, inner, soft_threshold};
use crate::linalg::{Factor, Symmetric};
use crate::{Control, Result};

const MAX_ROUNDS: usize = 100;
const SWEEPS_ON_SUPPORT: usize = 3;

/// A quadratic, with a current point that moves one coordinate at a time.
pub(super) trait Model {
    fn curvature(&self, j: usize) -> f64;
    fn slope(&self, j: usize) -> f64;
    fn shift(&mut self, j: usize, change: f64);
    /// Goes towards the minimum over `support`, until a gain `is_small` beside the sum of its gains.
    /// Returns that sum.
    fn polish(
        &mut self,
        x: &mut [f64],
        l1: &[f64],
        support: &[usize],
        is_small: &dyn Fn(f64, f64) -> bool,
        control: &Control,
    ) -> Result<f64>;
}

/// Goes on from `start` until a round gains under `reduction` of what has been gained in all, or
/// under `negligible`.
pub(super) fn minimise(
    model: &mut impl Model,
    start: &[f64],
    l1: &[f64],
    (reduction, negligible): (f64, f64),
    control: &Control,
) -> Result<Vec<f64>> {
    let (mut x, mut total) = (start.to_vec(), 0.0);
    let all: Vec<usize> = (0..x.len()).filter(|&j| model.curvature(j) > 1e-300).collect();
    // Without curvature a coordinate has no data, and only its penalty counts.
    (0..x.len()).filter(|&j| l1[j] > 0.0 && model.curvature(j) <= 1e-300).for_each(|j| x[j] = 0.0);
    for _ in 0..MAX_ROUNDS {
        let mut gained = sweep(model, &mut x, l1, &all);
        let is_small = |gain: f64, more: f64| {
            gain <= 0.3 * (reduction * (total + gained + more)).max(negligible)
        };
        if gained > 0.01 * reduction * total {
            let support = support_among(&all, &x, l1);
            gained += model.polish(&mut x, l1, &support, &is_small, control)?;
        }
        total += gained;
        if gained <= (reduction * total).max(negligible) || !total.is_finite() {
            break;
        }
        control.poll()?;
    }
    Ok(x)
}

/// Those of `coordinates` that are not zero, or have no L1 penalty.
fn support_among(coordinates: &[usize], x: &[f64], l1: &[f64]) -> Vec<usize> {
    coordinates.iter().copied().filter(|&j| x[j] != 0.0 || l1[j] == 0.0).collect()
}

/// Returns a lower bound on the fall of the objective.
pub(super) fn sweep(
    model: &mut impl Model,
    x: &mut [f64],
    l1: &[f64],
    coordinates: &[usize],
) -> f64 {
    let mut gained = 0.0;
    for &j in coordinates {
        let curvature = model.curvature(j);
        let next = soft_threshold(x[j] - model.slope(j) / curvature, l1[j] / curvature);
        if next != x[j] {
            model.shift(j, next - x[j]);
            gained += 0.5 * curvature * (next - x[j]).powi(2);
            x[j] = next;
        }
    }
    gained
}

/// Moves towards the minimum under the current signs, and returns the fall of the objective.
/// Coordinates that would change sign stop at zero; if that does not pay, the whole move is cut.
fn leap(model: &mut Gram, x: &mut [f64], l1: &[f64], support: &[usize]) -> f64 {
    let pulls = |model: &Gram, signs: &[f64]| -> Vec<f64> {
        let pull = |(&j, &sign): (&usize, &f64)| -model.slope(j) - l1[j].copysign(sign);
        support.iter().zip(signs).map(pull).collect()
    };
    let from: Vec<f64> = support.iter().map(|&j| x[j]).collect();
    let before = pulls(model, &from);
    let direction = model.solve(support, &before);
    if !inner(&direction, &direction).is_finite() {
        return 0.0;
    }
    let crossing = |at: usize| match l1[support[at]] > 0.0 && direction[at] * from[at] < 0.0 {
        true => -from[at] / direction[at],
        false => f64::INFINITY,
    };
    let first = (0..support.len()).map(crossing).fold(1.0, f64::min);
    for length in [1.0, first.max(0.25), first, 0.0] {
        let mut change = Vec::with_capacity(support.len());
        for (at, &j) in support.iter().enumerate() {
            let next = if crossing(at) <= length { 0.0 } else { from[at] + length * direction[at] };
            model.shift(j, next - x[j]);
            x[j] = next;
            change.push(next - from[at]);
        }
        let gained = 0.5 * (inner(&change, &before) + inner(&change, &pulls(model, &from)));
        if gained > 0.0 {
            return gained;
        }
    }
    0.0
}

/// A model whose Hessian is stored.
pub(super) struct Gram {
    hessian: faer::Mat<f64>,
    gradient: Vec<f64>,
}

impl Gram {
    pub(super) fn new(hessian: &Symmetric, gradient: &[f64]) -> Self {
        Self { hessian: hessian.to_mat(), gradient: gradient.to_vec() }
    }

    /// Solves with the Hessian's rows and columns in `support`.
    fn solve(&self, support: &[usize], rhs: &[f64]) -> Vec<f64> {
        // Along a null direction the objective is linear. A trace of curvature there sends the
        // move far along it, until some coordinate reaches zero and the dependence is gone.
        let entry =
            |a, b| self.hessian[(support[b], support[a])] * if a == b { 1.0 + 1e-11 } else { 1.0 };
        Factor::new(&Symmetric::from_fn(support.len(), entry)).solve(rhs)
    }
}

impl Model for Gram {
    fn curvature(&self, j: usize) -> f64 {
        self.hessian[(j, j)]
    }

    fn slope(&self, j: usize) -> f64 {
        self.gradient[j]
    }

    fn shift(&mut self, j: usize, change: f64) {
        add_scaled(change, self.hessian.col_as_slice(j), &mut self.gradient);
    }

    fn polish(
        &mut self,
        x: &mut [f64],
        l1: &[f64],
        support: &[usize],
        is_small: &dyn Fn(f64, f64) -> bool,
        _: &Control,
    ) -> Result<f64> {
        let mut total = 0.0;
        for _ in 0..SWEEPS_ON_SUPPORT {
            let gained = sweep(self, x, l1, support);
            total += gained;
            if is_small(30.0 * gained, total) {
                return Ok(total);
            }
        }
        let support = support_among(support, x, l1);
        Ok(total + leap(self, x, l1, &support))
    }
}
