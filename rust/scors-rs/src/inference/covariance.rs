//! The covariance of a fitted linear model.

use faer::Mat;
use serde::{Deserialize, Serialize};

use crate::fitting::{add_gauge, centre_classes};
use crate::linalg::{Factor, Symmetric, product};
use crate::objectives::glm::{Design, Moment, Query, Summary, Totals};
use crate::{Control, Error, Family, Fit, Result, Warning};

/// Which covariance to estimate. H is the summed Hessian plus the ridge, and weights count as
/// repeated rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Covariance {
    /// The dispersion times H⁻¹, with Fisher's information for the Hessian. It trusts the family.
    Model,
    /// The sandwich H⁻¹QH⁻¹ (HC0), where Q sums the rows' squared gradients. It trusts only that
    /// the rows are independent.
    Robust,
}

impl Covariance {
    /// The matrix that a stream must sum beside its Hessian.
    pub(crate) fn second_matrix(self, family: Family) -> Option<Moment> {
        match self {
            Self::Model => family.has_random_curvature().then_some(Moment::Information),
            Self::Robust => Some(Moment::Score),
        }
    }
}

/// The sums behind a covariance, in working coordinates.
pub(crate) struct Moments {
    bread: Symmetric,
    meat: Option<Symmetric>,
    pub weight: f64,
    pub pearson: f64,
}

impl Moments {
    /// From one pass at `theta`.
    pub(crate) fn measure(
        kind: Covariance,
        design: &Design,
        theta: &[f64],
        source: impl FnOnce(&Query, &Control) -> Result<Summary>,
        control: &Control,
    ) -> Result<Self> {
        let moments = match kind {
            Covariance::Model => vec![Moment::Information],
            Covariance::Robust => vec![Moment::Hessian, Moment::Score],
        };
        let query = Query { moments, pearson: design.family.has_dispersion(), ..Query::at(theta) };
        let Summary { moments, totals, .. } = source(&query, control)?;
        let mut moments = moments.into_iter();
        let bread = moments.next().unwrap_or_default();
        Ok(Self { bread, meat: moments.next(), weight: totals.weight, pearson: totals.pearson })
    }

    /// From a stream's Hessian and its [`Covariance::second_matrix`].
    pub(crate) fn streamed(
        kind: Covariance,
        family: Family,
        hessian: Symmetric,
        second: Option<Symmetric>,
        totals: &Totals,
    ) -> Self {
        let (bread, meat) = match kind {
            Covariance::Model => (second.unwrap_or(hessian), None),
            Covariance::Robust => (hessian, second),
        };
        let pearson = if family == Family::Gaussian {
            2.0 * totals.deviance.max(0.0)
        } else {
            totals.pearson
        };
        Self { bread, meat, weight: totals.weight, pearson }
    }

    pub(crate) fn into_second_matrix(self, family: Family) -> Option<Symmetric> {
        self.meat.or(family.has_random_curvature().then_some(self.bread))
    }

    /// Gives `fit` its covariance and dispersion. `runaway` are parameters under separation.
    pub(crate) fn fill(
        &self,
        design: &Design,
        ridge: &[f64],
        runaway: &[usize],
        fit: &mut Fit,
    ) -> Result<()> {
        if !self.bread.is_finite() || self.meat.as_ref().is_some_and(|meat| !meat.is_finite()) {
            return Err(Error::overflow());
        }
        let mut hessian = self.bread.clone();
        hessian.add_diagonal(ridge);
        let factor = Factor::new(&add_gauge(design, hessian));
        let freedom = self.weight - factor.rank() as f64;
        let saturated = design.family.has_dispersion() && freedom <= 0.0;
        let dispersion = match design.family.has_dispersion() {
            true if saturated => f64::INFINITY,
            true => self.pearson / freedom,
            false => 1.0,
        };

        // Columns of the inverse become raw parameters; doing so on both sides maps a covariance.
        let to_raw = |mut matrix: Mat<f64>| {
            for k in 0..matrix.ncols() {
                let column = matrix.col_as_slice_mut(k);
                centre_classes(design, column, design.frame.width());
                design.frame.to_raw(column);
            }
            matrix
        };
        let half = to_raw(factor.inverse());
        let (covariance, scale) = match &self.meat {
            Some(meat) => (
                product(product(half.as_ref(), meat.to_mat().as_ref()).as_ref(), half.transpose()),
                1.0,
            ),
            None => (to_raw(half.transpose().to_owned()), dispersion),
        };

        let undetermined = factor.undetermined();
        let mut unknown = unidentified(design, &factor, &undetermined, runaway);
        for (j, unknown) in unknown.iter_mut().enumerate() {
            *unknown |= saturated || !(scale * covariance[(j, j)]).is_finite();
        }
        let entry = |(i, j): (usize, usize)| match (unknown[i] || unknown[j], i == j) {
            (true, true) => f64::INFINITY,
            (true, false) => 0.0,
            (false, true) => scale * covariance[(i, i)].max(0.0),
            (false, false) => scale * covariance[(i.max(j), i.min(j))],
        };
        fit.covariance = Some(ndarray::Array2::from_shape_fn(covariance.shape(), entry));
        fit.dispersion = Some(dispersion);

        let explained = fit
            .warnings
            .iter()
            .any(|w| matches!(w, Warning::Collinear { .. } | Warning::Separated));
        if !explained {
            fit.warnings.extend(
                design
                    .frame
                    .columns_of(&undetermined)
                    .map(|columns| Warning::Collinear { columns }),
            );
        }
        fit.warnings.extend(saturated.then_some(Warning::NoResidualFreedom));
        Ok(())
    }
}

/// The raw parameters that the data do not fix.
fn unidentified(
    design: &Design,
    factor: &Factor,
    undetermined: &[usize],
    runaway: &[usize],
) -> Vec<bool> {
    let (frame, width) = (&design.frame, design.frame.width());
    let mut unknown = vec![false; design.dim()];
    undetermined.iter().chain(runaway).for_each(|&j| unknown[j] = true);
    // A raw intercept is the working one less the centres' share.
    for first in (0..unknown.len()).step_by(width).filter(|_| frame.intercept) {
        let mut functional = vec![0.0; unknown.len()];
        functional[first] = 1.0;
        for &j in &frame.centred {
            let (centre, factor) = frame.map(j as usize);
            functional[first + 1 + j as usize] = -centre * factor;
        }
        unknown[first] =
            !factor.determines(&functional) || runaway.iter().any(|&j| functional[j] != 0.0);
    }
    unknown
}
