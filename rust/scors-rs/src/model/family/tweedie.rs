//! The Tweedie distributions, whose variance is μᵖ: μ²⁻ᵖ/(2 − p) − y μ¹⁻ᵖ/(1 − p).

use super::distribution::{Distribution, Facts, Loss, Support, times};
use super::link::Link;
use crate::kernels::Simd;
use crate::kernels::elementary::{exp, ln};

/// A power p above 1, other than 2.
#[derive(Clone, Copy)]
pub(super) struct Tweedie(pub f64);

impl Distribution for Tweedie {
    fn facts(self, link: Link) -> Facts {
        let support = if self.0 < 2.0 { Support::NonNegative } else { Support::Positive };
        Facts { is_convex: self.0 < 2.0, ..Facts::new("tweedie", support, link) }
    }

    #[inline(always)]
    fn loss<S: Simd>(self, simd: S, _: Link, eta: f64, y: f64) -> Loss {
        let (a, b) = (1.0 - self.0, 2.0 - self.0);
        let (fitted, seen) = (exp(simd, b * eta), times(y, exp(simd, a * eta)));
        let saturated = exp(simd, b * ln(simd, y));
        Loss {
            deviance: (fitted - saturated) / b - (seen - saturated) / a,
            score: fitted - seen,
            curvature: b * fitted - a * seen,
        }
    }

    #[inline(always)]
    fn information<S: Simd>(self, simd: S, _: Link, eta: f64, _: f64) -> f64 {
        exp(simd, (2.0 - self.0) * eta)
    }

    fn least_loss(self, y: f64) -> f64 {
        -y.powf(2.0 - self.0) / ((1.0 - self.0) * (2.0 - self.0))
    }
}
