//! The normal distribution: ½(y − η)².

use super::distribution::{Distribution, Facts, Loss, Support};
use super::link::Link;
use crate::kernels::Simd;

#[derive(Clone, Copy)]
pub(super) struct Gaussian;

impl Distribution for Gaussian {
    fn facts(self, link: Link) -> Facts {
        let usual = Facts::new("gaussian", Support::Real, link);
        Facts { is_canonical: true, is_quadratic: true, curvature_bound: Some(1.0), ..usual }
    }

    #[inline(always)]
    fn loss<S: Simd>(self, _: S, _: Link, eta: f64, y: f64) -> Loss {
        Loss { deviance: 0.5 * (eta - y) * (eta - y), score: eta - y, curvature: 1.0 }
    }
}
