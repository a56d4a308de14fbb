//! The Poisson distribution: μ − y ln μ.

use super::distribution::{Distribution, Facts, Loss, Support, times};
use super::link::Link;
use crate::kernels::Simd;
use crate::kernels::elementary::{exp, ln};

#[derive(Clone, Copy)]
pub(super) struct Poisson;

impl Distribution for Poisson {
    fn facts(self, link: Link) -> Facts {
        let usual = Facts::new("poisson", Support::NonNegative, link);
        Facts { has_dispersion: false, is_canonical: true, ..usual }
    }

    #[inline(always)]
    fn loss<S: Simd>(self, simd: S, _: Link, eta: f64, y: f64) -> Loss {
        let mean = exp(simd, eta);
        Loss { deviance: mean - y - times(y, eta - ln(simd, y)), score: mean - y, curvature: mean }
    }

    fn least_loss(self, y: f64) -> f64 {
        times(y, 1.0 - y.ln())
    }
}
