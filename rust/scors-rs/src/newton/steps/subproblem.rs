//! Minimising a quadratic plus a lasso term.
//!
//! Coordinate descent finds the signs. A linear solve on the non-zero coordinates then does in one
//! move what would take it thousands of sweeps on correlated columns.

use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::inner;
use crate::linalg::{NO_CURVATURE, select};
use crate::model::Regulariser;

const MOST_ROUNDS: usize = 100;
/// Sweeps of the support before each solve. They drop the coordinates whose signs are wrong.
const SWEEPS_ON_SUPPORT: usize = 3;
/// Sweeps converge slowly, so the gap that one leaves may be this many times its gain.
const SWEEP_REMAINDER: f64 = 100.0;

/// A quadratic, with a current point that moves one coordinate at a time.
pub(super) trait Subproblem {
    fn curvature(&self, j: usize) -> f64;
    fn gradient(&self, j: usize) -> f64;
    fn shift(&mut self, j: usize, change: f64);
    /// Solves with the Hessian's rows and columns in `support`, at least roughly.
    fn solve(&self, support: &[usize], rhs: &[f64], control: &Control) -> Result<Vec<f64>>;
}

/// Goes on from `x` until a round gains under `reduction` of all the gains, or under `negligible`.
pub(super) fn minimise(
    quadratic: &mut impl Subproblem,
    x: &mut [f64],
    penalty: &Regulariser,
    (reduction, negligible): (f64, f64),
    control: &Control,
) -> Result<()> {
    let (all, flat): (Vec<usize>, Vec<usize>) =
        (0..x.len()).partition(|&j| quadratic.curvature(j) > NO_CURVATURE);
    // A coordinate without curvature has no data, and only its penalty counts.
    flat.into_iter().filter(|&j| !penalty.is_free(j)).for_each(|j| x[j] = penalty.bounded(j, 0.0));
    let mut total = 0.0;
    for _ in 0..MOST_ROUNDS {
        let before = total;
        let is_small =
            |gain: f64, total: f64| gain <= (reduction * total).max(negligible) || gain.is_nan();
        let mut gain = sweep(quadratic, x, penalty, &all);
        total += gain;
        let mut support = all.clone();
        for round in 0..=SWEEPS_ON_SUPPORT {
            if is_small(SWEEP_REMAINDER * gain, total) {
                break;
            }
            support.retain(|&j| penalty.is_smooth_at(j, x[j]));
            gain = match round == SWEEPS_ON_SUPPORT {
                true => solve_on_support(quadratic, x, penalty, &support, control)?,
                false => sweep(quadratic, x, penalty, &support),
            };
            total += gain;
        }
        if is_small(total - before, total) {
            break;
        }
        control.poll()?;
    }
    Ok(())
}

/// Minimises along each coordinate in turn, and returns a lower bound on the gain.
fn sweep(
    quadratic: &mut impl Subproblem,
    x: &mut [f64],
    penalty: &Regulariser,
    coordinates: &[usize],
) -> f64 {
    let mut gain = 0.0;
    for &j in coordinates {
        let curvature = quadratic.curvature(j);
        let next = penalty.proximal(j, x[j], quadratic.gradient(j), curvature);
        if next != x[j] {
            quadratic.shift(j, next - x[j]);
            gain += 0.5 * curvature * (next - x[j]).powi(2);
            x[j] = next;
        }
    }
    gain
}

/// Moves towards the minimum under the current signs, and returns the gain. Coordinates that would
/// change sign stop at zero. If that does not pay, the move is cut, at the last to the first of them.
fn solve_on_support(
    quadratic: &mut impl Subproblem,
    x: &mut [f64],
    penalty: &Regulariser,
    support: &[usize],
    control: &Control,
) -> Result<f64> {
    let from = select(x, support);
    let downhill = |quadratic: &dyn Fn(usize) -> f64| -> Vec<f64> {
        support.iter().zip(&from).map(|(&j, &x)| -penalty.violation(j, x, quadratic(j))).collect()
    };
    let before = downhill(&|j| quadratic.gradient(j));
    let step = quadratic.solve(support, &before, control)?;
    if !inner(&step, &step).is_finite() {
        return Ok(0.0);
    }
    // Where each coordinate's linear piece ends along the step, and the length that reaches it.
    let end = |at: usize| {
        let (low, high) = penalty.linear_piece(support[at], from[at]);
        let end = if step[at] < 0.0 { low } else { high };
        (end, ((end - from[at]) / step[at]).abs())
    };
    let first = (0..support.len()).map(|at| end(at).1).fold(1.0, f64::min);
    for length in [1.0, first.sqrt(), first, 0.0] {
        let mut change = Vec::with_capacity(support.len());
        for (at, &j) in support.iter().enumerate() {
            let (end, reached_at) = end(at);
            let next = if reached_at <= length && length > 0.0 {
                end
            } else {
                from[at] + length * step[at]
            };
            quadratic.shift(j, next - x[j]);
            x[j] = next;
            change.push(next - from[at]);
        }
        // The trapezoid rule is exact for a quadratic.
        let gain =
            0.5 * (inner(&change, &before) + inner(&change, &downhill(&|j| quadratic.gradient(j))));
        if gain > 0.0 {
            return Ok(gain);
        }
    }
    Ok(0.0)
}
