//! Minimising a quadratic plus a lasso term.
//!
//! Coordinate descent finds the signs. On correlated columns it would then need thousands of
//! sweeps, so each kind of quadratic has a faster way down on the coordinates that are not zero.

use crate::control::Control;
use crate::error::Result;
use crate::linalg::NO_CURVATURE;
use crate::model::Regulariser;

const MOST_ROUNDS: usize = 100;
/// Sweeps converge slowly, so the gap that one leaves may be this many times its gain.
pub(super) const SWEEP_REMAINDER: f64 = 100.0;

/// Whether a gain is too small to go on for, after gains that add up to the second argument.
pub(super) type IsSmall<'a> = &'a dyn Fn(f64, f64) -> bool;

/// A quadratic, with a current point that moves one coordinate at a time.
pub(super) trait Subproblem {
    fn curvature(&self, j: usize) -> f64;
    fn gradient(&self, j: usize) -> f64;
    fn shift(&mut self, j: usize, change: f64);
    /// Goes towards the minimum over the coordinates in `support`, and returns the gain.
    fn descend(
        &mut self,
        at: (&mut [f64], &Regulariser),
        support: Vec<usize>,
        is_small: IsSmall,
        control: &Control,
    ) -> Result<f64>;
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
        let gain = sweep(quadratic, x, penalty, &all);
        total += gain;
        if !is_small(SWEEP_REMAINDER * gain, total) {
            let support = all.iter().copied().filter(|&j| penalty.is_smooth_at(j, x[j])).collect();
            let is_small = |gain: f64, more: f64| is_small(gain, total + more);
            total += quadratic.descend((x, penalty), support, &is_small, control)?;
        }
        if is_small(total - before, total) {
            break;
        }
        control.poll()?;
    }
    Ok(())
}

/// Minimises along each coordinate in turn, and returns a lower bound on the gain.
pub(super) fn sweep(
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

/// Where coordinate `j`'s linear piece ends on the way from `x` along `step`, and the length of
/// step that reaches it.
pub(super) fn piece_end(penalty: &Regulariser, j: usize, x: f64, step: f64) -> (f64, f64) {
    let (low, high) = penalty.linear_piece(j, x);
    let end = if step < 0.0 { low } else { high };
    (end, ((end - x) / step).abs())
}
