//! The implicit step, which uses a row's score at the new estimate and so cannot overshoot.
//!
//! It solves η = η₀ − w Q s(η) for the row's linear predictors, where Q = xᵀPx.

use faer::Mat;
use faer::linalg::solvers::Solve;

use super::family::{Family, Losses};
use crate::kernels::vector::inner;

/// A Newton step below this leaves an error of about its square, and is the last.
const TOLERANCE: f64 = 5e-4;
/// No linear predictor is sought beyond this, since asinh overflows near the largest float.
const LARGEST: f64 = 1e300;
/// Bisection alone would narrow any bracket to rounding error in fewer.
const MAX_ITERATIONS: usize = 100;
/// Softmax's search halves a step at most this often, which covers any ratio of two scales.
const MAX_HALVINGS: usize = 200;

/// The solution for one linear predictor, where `gain` is wQ. It leaves the losses near there.
pub(crate) fn scalar_step(
    family: Family,
    (start, y): (f64, f64),
    gain: f64,
    losses: &mut Losses,
) -> f64 {
    family.evaluate(&[start], &[y], losses);
    let facts = family.facts();
    if gain == 0.0 {
        return start;
    }
    if !family.saturates() {
        let bound = facts.kink.unwrap_or(f64::INFINITY);
        return start - gain * ((start - y) / (1.0 + gain)).clamp(-bound, bound);
    }
    // The solution lies between no step and the explicit one. If the loss is not convex the score
    // can grow on the way, but it still vanishes where the row is fitted exactly.
    let far = match facts.is_convex {
        true => (start - gain * losses.score[0]).clamp(-LARGEST, LARGEST),
        false => facts.link.start(y, |mean| mean),
    };
    let (mut low, mut high) = (far.min(start), far.max(start));
    let (mut eta, mut last_step) = (start, f64::INFINITY);
    for _ in 0..MAX_ITERATIONS {
        let excess = eta - start + gain * losses.score[0];
        *(if excess > 0.0 { &mut high } else { &mut low }) = eta;
        let slope = 1.0 + gain * losses.curvature[0];
        let step = -excess / slope;
        let is_inside = slope.is_finite() && (low..=high).contains(&(eta + step));
        if is_inside && step.abs() < TOLERANCE {
            return eta + step;
        }
        // Far out on an exponential Newton's steps do not shrink. Bisecting asinh η then takes a
        // bracket of any length to one of ordinary size in about ten steps.
        let next = if is_inside && step.abs() <= 0.5 * last_step {
            eta + step
        } else {
            (0.5 * (low.asinh() + high.asinh())).sinh().max(low).min(high)
        };
        last_step = (next - std::mem::replace(&mut eta, next)).abs();
        family.evaluate(&[eta], &[y], losses);
        if last_step == 0.0 {
            break;
        }
    }
    eta
}

/// Moves `eta` to the solution, and returns the weighted scores u for which η = η₀ − Qu. They
/// minimise uᵀQu/2 + w ℓ(η₀ − Qu), by Newton's method with a search.
pub(crate) fn softmax_step(
    family: Family,
    (eta, y): (&mut [f64], f64),
    (forms, weight): (&[f64], f64),
    losses: &mut Losses,
) -> Vec<f64> {
    let (classes, start) = (eta.len(), eta.to_vec());
    let times_forms =
        |u: &[f64]| -> Vec<f64> { forms.chunks_exact(classes).map(|row| inner(row, u)).collect() };
    let mut value_at = |u: &[f64], losses: &mut Losses| {
        let image = times_forms(u);
        (0..classes).for_each(|k| eta[k] = start[k] - image[k]);
        family.evaluate(eta, &[y], losses);
        0.5 * inner(u, &image) + weight * losses.deviance[0]
    };
    let mut scores = vec![0.0; classes];
    let mut value = value_at(&scores, losses);
    for _ in 0..MAX_ITERATIONS {
        let (p, mean) = (&losses.curvature, times_forms(&losses.curvature));
        let jacobian = Mat::from_fn(classes, classes, |k, l| {
            f64::from(k == l) + weight * p[k] * (forms[k * classes + l] - mean[l])
        });
        let excess = Mat::from_fn(classes, 1, |k, _| weight * losses.score[k] - scores[k]);
        let mut step = jacobian.partial_piv_lu().solve(excess).col_as_slice(0).to_vec();
        let mut size = times_forms(&step).iter().fold(0.0, |most, x| x.abs().max(most));
        for _ in 0..MAX_HALVINGS {
            let tried: Vec<f64> = scores.iter().zip(&step).map(|(u, step)| u + step).collect();
            let reached = value_at(&tried, losses);
            if reached <= value || size < TOLERANCE && reached.is_finite() {
                (scores, value) = (tried, reached);
                break;
            }
            step.iter_mut().for_each(|step| *step *= 0.5);
            size *= 0.5;
        }
        if size < TOLERANCE {
            break;
        }
    }
    value_at(&scores, losses);
    scores
}
