//! Huber's loss: ½r² for a residual r up to δ in size, and δ|r| − ½δ² beyond.

use super::distribution::{Distribution, Facts, Loss, Support};
use super::link::Link;
use crate::kernels::Simd;

/// The threshold δ.
#[derive(Clone, Copy)]
pub(super) struct Huber(pub f64);

impl Distribution for Huber {
    fn facts(self, link: Link) -> Facts {
        let usual = Facts::new("huber", Support::Real, link);
        Facts { curvature_bound: Some(1.0), score_bound: Some(self.0), kink: Some(self.0), ..usual }
    }

    #[inline(always)]
    fn loss<S: Simd>(self, _: S, _: Link, eta: f64, y: f64) -> Loss {
        let residual = eta - y;
        let inside = residual.abs() <= self.0;
        let score = if inside { residual } else { self.0 * residual.signum() };
        Loss { deviance: score * (residual - 0.5 * score), score, curvature: f64::from(inside) }
    }

    /// The mean curvature is the same for every row, and goes into the dispersion.
    #[inline(always)]
    fn information<S: Simd>(self, _: S, _: Link, _: f64, _: f64) -> f64 {
        1.0
    }
}
