//! The terms of a log likelihood that the deviance leaves out, in the conventions of R's `glm`.

use std::f64::consts::TAU;

use libm::lgamma;

use super::Family;
use super::distribution::times;
use super::linked::Law;
use crate::kernels::dispatch;
use crate::kernels::elementary::{exp, ln};
use crate::kernels::vector::{inner, total};
use crate::model::responses::Responses;

/// From here on, four terms of Stirling's series are within 1e-12.
const STIRLING: f64 = 10.0;

/// ln y! − (y ln y − y), which is small, and so loses no digits when such terms are subtracted.
fn stirling_remainder(y: f64) -> f64 {
    if y < STIRLING {
        return lgamma(y + 1.0) - times(y, y.ln() - 1.0);
    }
    let r = (y * y).recip();
    0.5 * (TAU * y).ln() + (1.0 / 12.0 - r * (1.0 / 360.0 - r * (1.0 / 1260.0 - r / 1680.0))) / y
}

/// [`Family::quick_spread`] for a Tweedie, many of whose responses are zero and need no power.
fn tweedie_spread(power: f64, mean: f64, y: &[f64], weights: &[f64]) -> f64 {
    let (a, b, scale, mut count) = (1.0 - power, 2.0 - power, mean.recip(), 0);
    let (mut ratios, mut own) = (vec![0.0; y.len()], vec![0.0; y.len()]);
    for (&y, &w) in y.iter().zip(weights) {
        (ratios[count], own[count]) = (y * scale, w);
        count += usize::from(y > 0.0);
    }
    dispatch!(|simd| for ratio in &mut ratios[..count] {
        let saturated = exp(simd, b * ln(simd, *ratio));
        *ratio = (1.0 - saturated) / b - (*ratio - saturated) / a;
    });
    let zeros = if count < y.len() { total(weights) - total(&own[..count]) } else { 0.0 };
    mean.powf(b) * (inner(&own[..count], &ratios) + zeros / b)
}

impl Family {
    /// Half the deviance of these rows about one mean, if there is a quicker way than by the loss.
    pub(crate) fn quick_spread(self, mean: f64, y: &[f64], weights: &[f64]) -> Option<f64> {
        let law = self.pair().map(|(law, _)| law);
        if let Some(Law::Tweedie(power)) = law {
            return Some(tweedie_spread(power, mean, y, weights))
                .filter(|spread| spread.is_finite());
        }
        let mut values = matches!(law, Some(Law::Gaussian | Law::Gamma)).then(|| y.to_vec())?;
        dispatch!(|simd| match law {
            Some(Law::Gamma) => {
                let scale = mean.recip();
                for y in &mut values {
                    *y = *y * scale - 1.0 - ln(simd, *y * scale);
                }
            }
            _ => values.iter_mut().for_each(|y| *y = 0.5 * (*y - mean) * (*y - mean)),
        });
        Some(inner(weights, &values)).filter(|spread| spread.is_finite())
    }

    /// For counts or shares, the saturated model's log likelihood. For the inverse gaussian, Σ w ln
    /// y.
    pub(crate) fn likelihood_terms(self, y: &[f64], weights: &[f64]) -> f64 {
        let (rows, rest) = (y.iter().copied().zip(weights.iter().copied()), stirling_remainder);
        match self.pair().map(|(law, _)| law) {
            Some(Law::Binomial) => rows.map(|(y, w)| rest(w) - rest(w * y) - rest(w - w * y)).sum(),
            Some(Law::Poisson) => rows.map(|(y, w)| -w * rest(y)).sum(),
            Some(Law::NegativeBinomial(Some(theta))) => {
                let own = rest(theta);
                rows.map(|(y, w)| w * (rest(y + theta) - own - rest(y) - (y / theta).ln_1p())).sum()
            }
            Some(Law::InverseGaussian) => rows.map(|(y, w)| w * y.ln()).sum(),
            _ => 0.0,
        }
    }

    /// The log likelihood of rows with this `deviance`. A free dispersion is taken to be the mean
    /// deviance. Tweedie's and Huber's have no closed form.
    pub(crate) fn log_likelihood(self, deviance: f64, rows: &Responses) -> Option<f64> {
        let Responses { weight, terms, mean, spread, .. } = *rows;
        let Some((law, _)) = self.pair() else {
            return self.is_classifier().then_some(-0.5 * deviance);
        };
        let dispersion = deviance / weight;
        let normal = -0.5 * weight * ((TAU * dispersion).ln() + 1.0);
        match law {
            Law::Tweedie(_) | Law::NegativeBinomial(None) => None,
            Law::Gaussian => Some(normal),
            Law::InverseGaussian => Some(normal - 1.5 * terms),
            Law::Gamma if dispersion == 0.0 => Some(f64::INFINITY),
            Law::Gamma => {
                let shape = dispersion.recip();
                // The spread about the mean is Σ w (ln ȳ − ln y).
                Some(weight * ((shape / mean).ln() - stirling_remainder(shape) - 0.5) + spread)
            }
            _ => Some(terms - 0.5 * deviance),
        }
    }
}
