//! Intervals for a fitted model's means.

use ndarray::{Array2, ArrayView2};

use super::fit::{Fit, Scale};
use crate::control::Control;
use crate::design::{Matrix, Standardisation, Tile};
use crate::error::{Error, Result, ensure};
use crate::inference::Pivot;
use crate::kernels::dispatch;
use crate::model::Family;

impl Fit {
    /// The law that intervals and tests use, if there is a covariance.
    pub fn pivot(&self) -> Option<Pivot> {
        Pivot::new(self.degrees_of_freedom?).ok()
    }

    /// The lower and the upper end of an interval for each row's mean; for a classifier, for the
    /// second class's probability. It is symmetric in the linear predictor.
    pub fn predict_interval<'a>(
        &self,
        x: impl Into<Matrix<'a>>,
        offset: Option<ArrayView2<f64>>,
        level: f64,
    ) -> Result<Array2<f64>> {
        let (Some(covariance), Some(pivot)) = (&self.covariance, self.pivot()) else {
            return Err(Error::invalid("covariance", "was not asked for; fit again with one"));
        };
        let x = x.into();
        let linear = self.predict(x.clone(), offset, Scale::Margin)?;
        let errors = (covariance.view(), pivot.quantile(level)?);
        Self::interval_from(self.family, (&x, linear.view()), errors, &Control::default())
    }

    /// [`Fit::predict_interval`] from the rows' linear predictors, for a model kept elsewhere.
    #[doc(hidden)]
    pub fn interval_from(
        family: Family,
        (x, linear): (&Matrix, ArrayView2<f64>),
        (covariance, quantile): (ArrayView2<f64>, f64),
        control: &Control,
    ) -> Result<Array2<f64>> {
        let (facts, side) = (family.checked()?.facts(), covariance.nrows());
        if family.outputs() > 1 || x.factors().iter().any(|levels| levels.is_absorbed) {
            let (what, other) = match family.outputs() {
                1 => ("absorbed effects, which have no errors", "list the factor as categorical"),
                _ => ("more than two classes", "fit one class against the rest"),
            };
            return Err(Error::unsupported("an interval for the mean", what, other));
        }
        ensure!(
            covariance.is_square()
                && matches!(side.checked_sub(x.ncols()), Some(0 | 1))
                && linear.dim() == (x.nrows(), 1),
            "covariance",
            "does not match the coefficients; fit again"
        );
        let map = Standardisation::identity(x.parts().0.ncols(), side > x.ncols());
        let map = map.with_factors(&x.factors(), 0, |_| false);
        let (cells, mut tile): (Vec<f64>, _) =
            (covariance.iter().copied().collect(), Tile::new(x, &map));
        let (low, high) = facts.range.unwrap_or((f64::NEG_INFINITY, f64::INFINITY));
        let mut ends = Array2::zeros((x.nrows(), 2));
        for run in tile.runs(0..x.nrows()) {
            tile.load_range(x, &map, run.clone())?;
            for (at, i) in run.enumerate() {
                let (row, mut variance) = (tile.row(at), 0.0);
                // An infinite variance matters only to the rows that have its column.
                dispatch!(|simd| for (j, x) in row.entries().filter(|&(_, x)| x != 0.0) {
                    variance += x * row.dot(simd, &cells[j * side..][..side]);
                });
                let half = quantile * f64::max(variance, 0.0).sqrt();
                let [a, b] =
                    [-half, half].map(|x| facts.link.mean((linear[(i, 0)] + x).clamp(low, high)));
                (ends[(i, 0)], ends[(i, 1)]) = (a.min(b), a.max(b));
            }
            control.poll()?;
        }
        Ok(ends)
    }
}
