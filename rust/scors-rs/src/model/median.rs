//! The point with the least mean distance to a cloud of points.

use super::{FiniteSum, Structure};
use crate::control::Control;
use crate::design::{Matrix, Standardisation, Tile};
use crate::error::Result;
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::norm;

/// Up to this size, squared distances are finite.
const LARGEST_COORDINATE: f64 = 1e100;

/// The mean Euclidean distance from `x` to the rows of a matrix.
///
/// A term has no gradient at its own point. There it gives zero, which is a subgradient.
#[derive(Clone)]
pub struct GeometricMedian<'a> {
    points: Matrix<'a>,
}

impl<'a> GeometricMedian<'a> {
    /// One point in each row. Coordinates may be up to 1e100 in size.
    pub fn new(points: impl Into<Matrix<'a>>) -> Result<Self> {
        let points = points.into();
        points.check_shape("points")?;
        points.check_magnitude("points", LARGEST_COORDINATE, &Control::default())?;
        Ok(Self { points })
    }

    /// Writes `x` less point `k` over `out`, and returns its length.
    pub(crate) fn difference(&self, x: &[f64], k: usize, out: &mut [f64]) -> Result<f64> {
        let standardisation = Standardisation::identity(x.len(), false);
        let mut tile = Tile::new(&self.points, &standardisation);
        tile.load_range(&self.points, &standardisation, k..k + 1)?;
        out.copy_from_slice(x);
        dispatch!(|simd| tile.row(0).add_to(simd, -1.0, out));
        Ok(norm(out))
    }

    /// The mean of the points.
    pub(crate) fn centroid(&self, control: &Control) -> Result<Vec<f64>> {
        let origin = vec![0.0; self.dim()];
        super::mean_of_terms(self, origin.len(), control, |k, sum, scratch| {
            self.difference(&origin, k, scratch).map(|_| add_scaled(-1.0, scratch, sum))
        })
    }

    /// Writes the unit vector from point `k` to `x` over `out`, and returns the inverse distance.
    /// Both are zero if the two coincide.
    fn unit_vector(&self, x: &[f64], k: usize, out: &mut [f64]) -> Result<f64> {
        let distance = self.difference(x, k, out)?;
        let inverse = if distance > 0.0 { distance.recip() } else { 0.0 };
        out.iter_mut().for_each(|u| *u *= inverse);
        Ok(inverse)
    }
}

impl FiniteSum for GeometricMedian<'_> {
    fn n_samples(&self) -> usize {
        self.points.nrows()
    }

    fn dim(&self) -> usize {
        self.points.ncols()
    }

    fn term_value(&self, x: &[f64], k: usize) -> Result<f64> {
        self.difference(x, k, &mut vec![0.0; x.len()])
    }

    fn term_gradient(&self, x: &[f64], k: usize, gradient: &mut [f64]) -> Result<()> {
        self.unit_vector(x, k, gradient).map(drop)
    }

    fn term_directional(&self, x: &[f64], k: usize, v: &[f64]) -> Result<f64> {
        let mut difference = vec![0.0; x.len()];
        let distance = self.difference(x, k, &mut difference)?;
        Ok(if distance > 0.0 { inner(&difference, v) / distance } else { 0.0 })
    }

    /// 1/r and (I − uuᵀ) noise, where u is the unit vector to the point and r the distance.
    fn term_hessian_factor(
        &self,
        x: &[f64],
        k: usize,
        noise: &[f64],
        factor: &mut [f64],
    ) -> Result<f64> {
        let inverse_distance = self.unit_vector(x, k, factor)?;
        let along = inner(factor, noise);
        factor.iter_mut().zip(noise).for_each(|(u, z)| *u = z - along * *u);
        Ok(inverse_distance)
    }

    fn factor_noise(&self) -> usize {
        self.dim()
    }

    fn structure(&self) -> Structure<'_> {
        Structure::Median(self)
    }
}
