//! The negative binomial distribution, whose variance is μ + μ²/θ: (y + θ) ln(1 + μ/θ) − y ln μ.

use statrs::function::gamma::digamma;

use super::distribution::{Distribution, Facts, Loss, Support, times};
use super::link::Link;
use crate::kernels::Simd;
use crate::kernels::elementary::{exp_decay, ln, ln_1p_unit};

/// Up to this count, ψ(y + θ) − ψ(θ) is summed term by term, which keeps its digits for a large θ.
const SMALL_COUNT: f64 = 32.0;

#[derive(Clone, Copy)]
pub(super) struct NegativeBinomial {
    theta: f64,
    ln_theta: f64,
}

impl NegativeBinomial {
    /// A shape that is still to be estimated gives no loss.
    #[inline(always)]
    pub(super) fn new(theta: Option<f64>) -> Self {
        let theta = theta.unwrap_or(f64::NAN);
        Self { theta, ln_theta: theta.ln() }
    }
}

impl Distribution for NegativeBinomial {
    fn facts(self, link: Link) -> Facts {
        let usual = Facts::new("negative_binomial", Support::NonNegative, link);
        Facts { has_dispersion: false, ..usual }
    }

    #[inline(always)]
    fn loss<S: Simd>(self, simd: S, _: Link, eta: f64, y: f64) -> Loss {
        let Self { theta, ln_theta } = self;
        // The log odds of p = μ/(μ + θ), at this mean and at the mean y.
        let (fitted, ln_y) = (eta - ln_theta, ln(simd, y));
        let (odds, seen) = (exp_decay(simd, -fitted.abs()), ln_y - ln_theta);
        let (larger, smaller) = (1.0 / (1.0 + odds), odds / (1.0 + odds));
        let (p, q) = if fitted > 0.0 { (larger, smaller) } else { (smaller, larger) };
        let ratio = if y < theta { y / theta } else { theta / y };
        let shared = ln_1p_unit(simd, odds) - ln_1p_unit(simd, ratio);
        Loss {
            deviance: times(y, shared + seen.min(0.0) - fitted.min(0.0))
                + theta * (shared + fitted.max(0.0) - seen.max(0.0)),
            score: theta * p - y * q,
            curvature: (y + theta) * p * q,
        }
    }

    #[inline(always)]
    fn information<S: Simd>(self, simd: S, link: Link, eta: f64, _: f64) -> f64 {
        self.loss(simd, link, eta, 0.0).score
    }

    fn least_loss(self, y: f64) -> f64 {
        (y + self.theta) * (y / self.theta).ln_1p() - times(y, y.ln())
    }
}

/// The derivative of a row's log likelihood in ln θ.
pub(super) fn shape_score(theta: f64, mean: f64, y: f64) -> f64 {
    let rise = match y <= SMALL_COUNT && y.fract() == 0.0 {
        true => (0..y as u32).map(|j| (theta + f64::from(j)).recip()).sum(),
        false => digamma(y + theta) - digamma(theta),
    };
    theta * (rise - (mean / theta).ln_1p() + (mean - y) / (theta + mean))
}
