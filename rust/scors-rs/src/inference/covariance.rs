//! The covariance of a fitted linear model.
//!
//! With H the Hessian plus the ridge, and Z such that ZᵀHZ = I, the model's covariance is the
//! dispersion times ZZᵀ, and the sandwich is Z (ZᵀQZ) Zᵀ.

use faer::{Mat, MatRef};
use ndarray::Array2;
use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::vector::inner;
use crate::linalg::{Inverse, Root, Symmetric, product};
use crate::model::{Family, LinearModel, Moment, Query, Summary};
use crate::warning::Warning;

/// A direction has no residuals if their squares are below this share of the mean over all
/// directions. The limit rises to the second number if the fit is that far from its optimum.
const NO_RESIDUAL: (f64, f64) = (1e-12, 1e-3);
/// A coefficient rests on such directions if they hold this share of its variance under the model.
const RESTING_SHARE: f64 = 0.01;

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
            Self::Model => (!family.facts().is_canonical).then_some(Moment::Information),
            Self::Robust => Some(Moment::Score),
        }
    }

    /// The pass at `theta` whose answer makes the [`Moments`].
    pub(crate) fn query(self, family: Family, theta: &[f64]) -> Query {
        let moments = match self {
            Self::Model => vec![Moment::Information],
            Self::Robust => vec![Moment::Hessian, Moment::Score],
        };
        Query { moments, pearson: family.facts().has_dispersion, ..Query::at(theta) }
    }
}

/// The width of residuals over which a kink's curvature is averaged, given their median size. With
/// a narrow threshold, the few rows inside it are there because the fit has put them there. The
/// rate is Hall and Sheather's for a quantile's density, with rows counted for each parameter.
pub(crate) fn curvature_window(median_residual: f64, parameters: usize, rows: f64) -> f64 {
    median_residual * (2.0 * (parameters as f64 / rows).cbrt()).min(1.5)
}

/// The sums behind a covariance, in standardised coordinates: the bread, then any meat.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Moments(pub Summary);

/// A covariance in raw coordinates.
pub(crate) struct Errors {
    pub covariance: Array2<f64>,
    pub dispersion: f64,
    pub warnings: Vec<Warning>,
}

impl Moments {
    /// Adds the matrices and the totals of other rows.
    pub(crate) fn add(&mut self, Self(other): &Self) {
        self.0.moments.iter_mut().zip(&other.moments).for_each(|(sum, part)| sum.add(1.0, part));
        self.0.totals.add(&other.totals);
        self.0.windowed_curvature += other.windowed_curvature;
    }

    /// The covariance at `theta`, with these parameters `separated`, and these of each output `fixed` at zero.
    /// It leaves out absorbed effects.
    pub(crate) fn errors(
        &self,
        model: &LinearModel,
        theta: &[f64],
        (ridge, fixed): (&[f64], &[usize]),
        separated: &[usize],
        control: &Control,
    ) -> Result<Errors> {
        let (Summary { moments, roots, totals, .. }, facts) = (&self.0, model.family.facts());
        if moments.is_empty() || !moments.iter().all(Symmetric::is_finite) {
            return Err(Error::overflow());
        }
        let factor = model.factorise(&moments[0], roots.first(), ridge, control)?;
        // The rank of crossed effects is dear, and only a dispersion needs it.
        let rank = if facts.has_dispersion { factor.rank() } else { factor.head.rank() };
        let freedom = totals.weight - (rank - fixed.len() * model.family.outputs()) as f64;
        let is_saturated = freedom <= 0.0 && (facts.has_dispersion || moments.len() > 1);
        let dispersion = match (facts.has_dispersion, facts.kink) {
            (false, _) => 1.0,
            _ if is_saturated => f64::INFINITY,
            (true, None) => totals.pearson / freedom,
            // Huber's: the mean squared score over the squared mean curvature.
            (true, Some(_)) => {
                totals.pearson / freedom * (totals.weight / self.0.windowed_curvature).powi(2)
            }
        };

        let whitening = factor.whitening();
        let mut reported: Vec<_> = (0..model.dim())
            .filter_map(|j| Some((model.standardisation.raw_position(j)?, j)))
            .collect();
        reported.sort_unstable();
        let is_fixed = |j: usize| fixed.contains(&(j % model.width()));
        let mut raw = Mat::zeros(reported.len(), whitening.ncols());
        for k in 0..raw.ncols() {
            let mut column = whitening.col_as_slice(k).to_vec();
            model.centre_classes(&mut column, model.width());
            model.standardisation.to_raw(&mut column);
            let entries = raw.col_as_slice_mut(k).iter_mut().zip(&reported);
            entries.for_each(|(to, &(at, j))| *to = if is_fixed(j) { 0.0 } else { column[at] });
        }
        let undetermined = factor.undetermined();
        let unknown = unidentified(model, &factor, &undetermined, separated);
        let (mut unknown, mut resting): (Vec<_>, _) =
            (reported.iter().map(|&(_, j)| unknown[j]).collect(), Vec::new());
        let covariance = match moments.get(1) {
            None => product(raw.as_ref(), raw.transpose()) * dispersion,
            Some(meat) => {
                let meat = whitened(meat, roots.get(1), whitening.as_ref());
                let gradient: Vec<f64> =
                    (0..theta.len()).map(|j| self.0.gradient[j] + ridge[j] * theta[j]).collect();
                let gap = inner(&gradient, &factor.solve(&gradient, control)?);
                resting =
                    resting_on_exact_rows(&meat, whitening.as_ref(), raw.as_ref(), ridge, gap)?;
                product(product(raw.as_ref(), meat.as_ref()).as_ref(), raw.transpose())
            }
        };
        resting.retain(|&j| !unknown[j] && !is_saturated);
        resting.iter().for_each(|&j| unknown[j] = true);
        let resting: Vec<usize> = resting.into_iter().map(|at| reported[at].1).collect();
        for (j, unknown) in unknown.iter_mut().enumerate() {
            *unknown |= is_saturated || !covariance[(j, j)].is_finite();
        }
        let entry = |(i, j): (usize, usize)| match (unknown[i] || unknown[j], i == j) {
            (true, true) => f64::INFINITY,
            (true, false) => 0.0,
            (false, true) => covariance[(i, i)].max(0.0),
            (false, false) => covariance[(i.max(j), i.min(j))],
        };
        let columns = |parameters: &[usize]| model.standardisation.columns_of(parameters);
        let warnings = [
            columns(&undetermined).map(|columns| Warning::Collinear { columns }),
            (!resting.is_empty())
                .then(|| Warning::NoResidual { columns: columns(&resting).unwrap_or_default() }),
            is_saturated.then_some(Warning::NoResidualFreedom),
        ];
        let (covariance, warnings) =
            (Array2::from_shape_fn(covariance.shape(), entry), warnings.into_iter().flatten());
        Ok(Errors { covariance, dispersion, warnings: warnings.collect() })
    }
}

/// ZᵀQZ, from Q's QR factor if there is one.
fn whitened(meat: &Symmetric, root: Option<&Root>, whitening: MatRef<f64>) -> Mat<f64> {
    let Some(root) = root else {
        let mut image = whitening.to_owned();
        if meat.head() == meat.side() {
            image = product(meat.to_mat().as_ref(), whitening);
        }
        for k in (0..image.ncols()).filter(|_| meat.head() < meat.side()) {
            let column = meat.apply(image.col_as_slice(k));
            image.col_as_slice_mut(k).copy_from_slice(&column);
        }
        return product(whitening.transpose(), image.as_ref());
    };
    let rows = product(root.rows(), whitening);
    product(rows.transpose(), rows.as_ref())
}

/// The parameters that depend on a direction in which no row has a residual, as a row of leverage
/// one gives. The sandwich would call that direction certain. `gap` is gᵀH⁻¹g at the estimate.
fn resting_on_exact_rows(
    meat: &Mat<f64>,
    whitening: MatRef<f64>,
    raw: MatRef<f64>,
    ridge: &[f64],
    gap: f64,
) -> Result<Vec<usize>> {
    let rank = meat.nrows();
    let mean = meat.diagonal().column_vector().sum() / rank as f64;
    if !mean.is_normal() {
        return Ok(Vec::new());
    }
    let limit = (4.0 * gap / mean).max(NO_RESIDUAL.0).min(NO_RESIDUAL.1);
    // A direction that the ridge holds needs no residuals.
    let ridged: Vec<usize> = (0..ridge.len()).filter(|&j| ridge[j] > 0.0).collect();
    let held = Mat::from_fn(ridged.len(), rank, |at, k| {
        ridge[ridged[at]].sqrt() * whitening[(ridged[at], k)]
    });
    let held = product(held.transpose(), held.as_ref());
    let excess = Symmetric::from_fn(rank, |a, b| {
        meat[(a, b)] / mean + held[(a, b)] - limit * f64::from(a == b)
    });
    if excess.is_positive_definite() {
        return Ok(Vec::new());
    }
    let (values, vectors) = excess.eigen()?;
    let exact = product(raw, vectors.get(.., ..values.partition_point(|&value| value < 0.0)));
    let rests =
        |&j: &usize| exact.row(j).squared_norm_l2() > RESTING_SHARE * raw.row(j).squared_norm_l2();
    Ok((0..raw.nrows()).filter(rests).collect())
}

/// The raw parameters that the data do not fix.
fn unidentified(
    model: &LinearModel,
    factor: &Inverse,
    undetermined: &[usize],
    separated: &[usize],
) -> Vec<bool> {
    let (columns, mut unknown) = (&model.standardisation, vec![false; model.dim()]);
    undetermined.iter().chain(separated).for_each(|&j| unknown[j] = true);
    // A raw intercept is the standardised one less the centres' share.
    for first in (0..unknown.len())
        .step_by(model.width())
        .filter(|_| columns.intercept && columns.carrier().is_none())
    {
        let mut functional = vec![0.0; unknown.len()];
        functional[first] = 1.0;
        for &j in &columns.centred {
            let (centre, scale) = columns.column(j as usize);
            functional[first + 1 + j as usize] = -centre * scale;
        }
        unknown[first] =
            !factor.head.determines(&functional) || separated.iter().any(|&j| functional[j] != 0.0);
    }
    unknown
}
