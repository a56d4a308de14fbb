//! The gamma distribution: y/μ + ln μ.

use super::distribution::{Distribution, Facts, Loss, Support};
use super::link::Link;
use crate::kernels::Simd;
use crate::kernels::elementary::{exp, ln};

#[derive(Clone, Copy)]
pub(super) struct Gamma;

impl Distribution for Gamma {
    fn facts(self, link: Link) -> Facts {
        Facts::new("gamma", Support::Positive, link)
    }

    #[inline(always)]
    fn loss<S: Simd>(self, simd: S, _: Link, eta: f64, y: f64) -> Loss {
        let ln_ratio = ln(simd, y) - eta;
        let ratio = exp(simd, ln_ratio);
        Loss { deviance: ratio - 1.0 - ln_ratio, score: 1.0 - ratio, curvature: ratio }
    }

    #[inline(always)]
    fn information<S: Simd>(self, _: S, _: Link, _: f64, _: f64) -> f64 {
        1.0
    }

    fn least_loss(self, y: f64) -> f64 {
        1.0 + y.ln()
    }
}
