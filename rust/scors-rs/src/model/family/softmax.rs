//! The multinomial distribution, with a linear predictor for each class: ln Σₖ exp(ηₖ) − η_y.

use super::distribution::{Facts, Support};
use super::link::Link;
use crate::kernels::Simd;
use crate::kernels::elementary::{exp_decay, ln};

pub(super) fn facts(classes: usize) -> Facts {
    Facts {
        has_dispersion: false,
        is_canonical: true,
        curvature_bound: Some(0.5),
        score_bound: Some(std::f64::consts::SQRT_2),
        ..Facts::new("softmax", Support::Classes(classes), Link::Logit)
    }
}

/// Replaces one row's linear predictors by its classes' probabilities.
pub(super) fn probabilities(eta: &mut [f64]) {
    let top = eta.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    eta.iter_mut().for_each(|eta| *eta = (*eta - top).exp());
    let sum: f64 = eta.iter().sum();
    eta.iter_mut().for_each(|p| *p /= sum);
}

/// The logarithms of [`probabilities`], accurate near 0 and near 1.
pub(super) fn log_probabilities(eta: &mut [f64]) {
    let likeliest = (0..eta.len()).fold(0, |best, k| if eta[k] > eta[best] { k } else { best });
    let top = eta[likeliest];
    let others: f64 =
        (0..eta.len()).filter(|&k| k != likeliest).map(|k| (eta[k] - top).exp()).sum();
    eta.iter_mut().for_each(|eta| *eta = *eta - top - others.ln_1p());
}

/// The losses of `y.len()` rows, whose values for class k begin at `k * y.len()`.
#[inline(always)]
pub(super) fn losses<S: Simd>(
    simd: S,
    (eta, y): (&[f64], &[f64]),
    deviance: &mut [f64],
    score: &mut [f64],
    probability: &mut [f64],
) {
    let n = y.len();
    let (top, sum) = (&mut deviance[..n], &mut vec![0.0; n][..]);
    top.fill(f64::NEG_INFINITY);
    for eta in eta.chunks_exact(n) {
        top.iter_mut().zip(eta).for_each(|(top, &eta)| *top = if eta > *top { eta } else { *top });
    }
    for (eta, p) in eta.chunks_exact(n).zip(probability.chunks_exact_mut(n)) {
        for i in 0..n {
            p[i] = exp_decay(simd, eta[i] - top[i]);
            sum[i] += p[i];
        }
    }
    for i in 0..n {
        deviance[i] = deviance[i] - eta[y[i] as usize * n + i] + ln(simd, sum[i]);
        sum[i] = sum[i].recip();
    }
    for p in probability.chunks_exact_mut(n) {
        p.iter_mut().zip(&*sum).for_each(|(p, scale)| *p *= scale);
    }
    score.copy_from_slice(probability);
    y.iter().enumerate().for_each(|(i, &y)| score[y as usize * n + i] -= 1.0);
}
