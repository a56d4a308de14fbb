//! The covariance of a fitted linear model.
//!
//! With H the Hessian plus the ridge, and Z such that ZᵀHZ = I, the model's covariance is the
//! dispersion times ZZᵀ, and the sandwich is Z (ZᵀQZ) Zᵀ.

use faer::{Mat, MatRef};
use ndarray::Array2;
use serde::{Deserialize, Serialize};

use super::clusters;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::vector::inner;
use crate::linalg::{Factor, Inverse, Root, Symmetric, moved, product, reciprocals};
use crate::model::{Family, LinearModel, Moment, Query, Summary};
use crate::warning::Warning;

/// A direction has no residuals if their squares are below this share of the mean over all
/// directions. The limit rises to the second number if the fit is that far from its optimum.
const NO_RESIDUAL: (f64, f64) = (1e-12, 1e-3);
/// A coefficient rests on such directions if they hold this share of its variance under the model.
const RESTING_SHARE: f64 = 0.01;

/// With fewer clusters, intervals cover clearly less often than they should (Cameron and Miller,
/// "A practitioner's guide to cluster-robust inference", 2015).
const FEW_CLUSTERS: usize = 30;

/// Which covariance to estimate. H is the summed Hessian plus the ridge, n counts the rows and k
/// the parameters.
///
/// In the first three, weights count as repeated rows. In the others a row is one observation, and
/// its weight scales its gradient, as a survey's weights do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Covariance {
    /// The dispersion times H⁻¹, with Fisher's information for the Hessian. It trusts the family.
    Model,
    /// The sandwich H⁻¹QH⁻¹, where Q sums the rows' squared gradients. It trusts only that the
    /// rows are independent.
    Robust,
    /// [`Covariance::Model`] with Pearson's dispersion, even if the family fixes it at 1.
    Quasi,
    /// The sandwich, which without weights is [`Covariance::Robust`].
    Hc0,
    /// That times n/(n − k).
    Hc1,
    /// The sandwich with Fisher's information, and each gradient divided by one less its leverage.
    Hc3,
    /// The sandwich of the gradients' sums over [clusters](crate::Dataset::clusters), times
    /// G/(G − 1) · (n − 1)/(n − k) for G of them. It trusts only that those are independent.
    Cluster,
}

impl Covariance {
    /// Whether it is a dispersion times the inverse of Fisher's information.
    pub(crate) fn is_model_based(self) -> bool {
        matches!(self, Self::Model | Self::Quasi)
    }

    /// The matrix that a stream must sum beside its Hessian.
    pub(crate) fn second_matrix(self, family: Family) -> Option<Moment> {
        match self {
            Self::Model | Self::Quasi => {
                (!family.facts().is_canonical).then_some(Moment::Information)
            }
            Self::Robust => Some(Moment::Score),
            Self::Hc0 | Self::Hc1 | Self::Hc3 => Some(Moment::WeightedScore),
            Self::Cluster => None,
        }
    }

    pub(crate) fn has_dispersion(self, family: Family) -> bool {
        self == Self::Quasi || family.facts().has_dispersion
    }

    /// The first pass at `theta` for the [`Moments`]. HC3 and clusters need more than that.
    pub(crate) fn query(self, family: Family, theta: &[f64]) -> Query {
        let moments = match self {
            Self::Model | Self::Quasi | Self::Hc3 => vec![Moment::Information],
            Self::Robust => vec![Moment::Hessian, Moment::Score],
            Self::Hc0 | Self::Hc1 => vec![Moment::Hessian, Moment::WeightedScore],
            Self::Cluster => vec![Moment::Hessian],
        };
        Query { moments, pearson: self.has_dispersion(family), ..Query::at(theta) }
    }

    /// The matrices that [`Moments`] keep of rows that are gone, if they can stand for those.
    pub(crate) fn kept_matrices(self) -> Option<usize> {
        (self != Self::Cluster).then_some(if self.is_model_based() { 1 } else { 2 })
    }

    /// Refuses a model for which it is not defined, or not computed.
    pub(crate) fn check(self, model: &LinearModel) -> Result<()> {
        let (name, problem) = match self {
            Self::Quasi if model.family.outputs() > 1 => ("quasi", "more than two classes"),
            Self::Hc3 if model.family.outputs() > 1 => ("HC3", "more than two classes"),
            Self::Hc3 if model.family.facts().kink.is_some() => ("HC3", "Huber's loss"),
            Self::Hc3 if model.for_covariance().is_crossed() => {
                ("HC3", "several large absorbed factors")
            }
            _ => return Ok(()),
        };
        Err(Error::unsupported(format!("the {name} covariance"), problem, "use HC1 or cluster"))
    }
}

/// The width of residuals over which a kink's curvature is averaged, given their median size. With
/// a narrow threshold, the few rows inside it are there because the fit has put them there. The
/// rate is Hall and Sheather's for a quantile's density, with rows counted for each parameter.
pub(crate) fn curvature_window(median_residual: f64, parameters: usize, rows: f64) -> f64 {
    median_residual * (2.0 * (parameters as f64 / rows).cbrt()).min(1.5)
}

/// The sums behind a covariance, in standardised coordinates: the bread, then any meat. Beside
/// clusters, a second matrix is the sampling noise in their meat.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Moments(pub Summary);

/// A fitted model in standardised coordinates.
#[derive(Clone, Copy)]
pub(crate) struct Estimate<'a> {
    pub model: &'a LinearModel,
    pub theta: &'a [f64],
    pub ridge: &'a [f64],
    /// The parameters of each output that are held at zero.
    pub fixed: &'a [usize],
    pub separated: &'a [usize],
}

/// A covariance in raw coordinates.
pub(crate) struct Errors {
    pub covariance: Array2<f64>,
    pub dispersion: f64,
    /// Of Student's t; infinite for the normal law.
    pub freedom: f64,
    pub warnings: Vec<Warning>,
}

impl Moments {
    /// Adds the matrices and the totals of other rows.
    pub(crate) fn add(&mut self, Self(other): &Self) {
        self.0.moments.iter_mut().zip(&other.moments).for_each(|(sum, part)| sum.add(1.0, part));
        self.0.totals.add(&other.totals);
        self.0.windowed_curvature += other.windowed_curvature;
        self.0.rows += other.rows;
        self.0.clusters.add(&other.clusters);
    }

    /// Runs the one or two passes that `kind` needs. `first` is its [`Covariance::query`].
    pub(crate) fn measure(
        kind: Covariance,
        (model, ridge): (&LinearModel, impl FnOnce(f64) -> Vec<f64>),
        mut first: Query,
        mut pass: impl FnMut(&Query) -> Result<Summary>,
        control: &Control,
    ) -> Result<Self> {
        // A cluster's gradient has no room for absorbed effects, so then it is projected first.
        let is_projected = kind == Covariance::Cluster && model.head() < model.dim();
        first.clusters = kind == Covariance::Cluster && !is_projected;
        let mut sums = pass(&first)?;
        if !(is_projected || kind == Covariance::Hc3) || !sums.is_finite() {
            return Ok(Self(sums));
        }
        let (bread, ridge) = ((&sums.moments[0], sums.roots.first()), ridge(sums.totals.weight));
        if is_projected {
            let factor = model.factorise(bread.0, bread.1, &ridge, control)?;
            let vectors = factor.extended(reported_columns(model, &factor).0.as_ref());
            let sketch =
                (0..vectors.ncols()).flat_map(|k| vectors.col_as_slice(k)).copied().collect();
            let query = Query { sketch, clusters: true, projects: true, ..Query::at(&first.theta) };
            sums.clusters = pass(&query)?.clusters;
            return Ok(Self(sums));
        }
        let sketch = leverage_vectors(model, bread, &ridge, control)?;
        let second = Query { sketch, ..Query::at(&first.theta) };
        let meat = pass(&Query { moments: vec![Moment::Jackknife], by_qr: first.by_qr, ..second })?;
        sums.moments.extend(meat.moments);
        sums.roots.extend(meat.roots);
        Ok(Self(sums))
    }

    /// The covariance of an estimate. It leaves out absorbed effects.
    pub(crate) fn errors(
        &self,
        kind: Covariance,
        Estimate { model, theta, ridge, fixed, separated }: Estimate,
        control: &Control,
    ) -> Result<Errors> {
        let Summary { moments, roots, totals, rows, clusters, .. } = &self.0;
        let (family, has_dispersion) = (model.family, kind.has_dispersion(model.family));
        if moments.is_empty() || !moments.iter().all(Symmetric::is_finite) {
            return Err(Error::overflow());
        }
        let factor = model.factorise(&moments[0], roots.first(), ridge, control)?;
        let is_corrected = matches!(kind, Covariance::Hc1 | Covariance::Hc3 | Covariance::Cluster);
        // The rank of crossed effects is dear, and only degrees of freedom need it.
        let rank = if has_dispersion || is_corrected { factor.rank() } else { factor.head.rank() };
        let outputs = family.outputs() as f64;
        let rank = rank as f64 - fixed.len() as f64 * outputs;
        // One class's parameters follow from the others'.
        let rank = rank * (outputs - 1.0).max(1.0) / outputs;
        // Pearson's statistic has a term for each share, however many trials that has.
        let freedom = if family.has_trials() { *rows } else { totals.weight } - rank;
        let is_saturated = match kind {
            Covariance::Model | Covariance::Quasi => has_dispersion && freedom <= 0.0,
            Covariance::Robust => totals.weight <= rank,
            _ => *rows <= rank,
        };
        let dispersion = match (has_dispersion, family.facts().kink) {
            (false, _) => 1.0,
            _ if freedom <= 0.0 => f64::INFINITY,
            (true, None) => totals.pearson / freedom,
            // Huber's: the mean squared score over the squared mean curvature.
            (true, Some(_)) => {
                totals.pearson / freedom * (totals.weight / self.0.windowed_curvature).powi(2)
            }
        };

        // Projected clusters are whitened only within the span of the reported coefficients.
        let (whitening, of_sums) = match kind == Covariance::Cluster && factor.tail.is_some() {
            true => {
                let (columns, corner) = reported_columns(model, &factor);
                let of_sums = Factor::new(&corner).whitening();
                (
                    factor.extended(product(columns.as_ref(), of_sums.as_ref()).as_ref()),
                    Some(of_sums),
                )
            }
            false => (factor.whitening(), None),
        };
        let reported = reported(model);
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
        let gap = || {
            let gradient: Vec<f64> =
                (0..theta.len()).map(|j| self.0.gradient[j] + ridge[j] * theta[j]).collect();
            factor.solve(&gradient, control).map(|step| inner(&gradient, &step))
        };
        let sandwich = |meat: &Mat<f64>| {
            product(product(raw.as_ref(), meat.as_ref()).as_ref(), raw.transpose())
        };
        let (count, mut is_repaired) = (clusters.fewest(), false);
        let covariance = match (kind, moments.get(1)) {
            (Covariance::Cluster, second) => {
                let mut meat =
                    clusters::meat(clusters, of_sums.as_ref().unwrap_or(&whitening).as_ref());
                if let Some(noise) = second {
                    meat -= whitened(noise, None, whitening.as_ref());
                }
                let free: Vec<usize> =
                    (0..reported.len()).filter(|&j| !is_fixed(reported[j].1)).collect();
                let rows_of_free = Mat::from_fn(free.len(), raw.ncols(), |j, k| raw[(free[j], k)]);
                // One way gives a sum of squares, unless noise has been taken out of it.
                if clusters.ways() > 1 || second.is_some() {
                    is_repaired = clusters::repair_within(&mut meat, rows_of_free.as_ref())?
                        && clusters.ways() > 1;
                }
                let slopes = free.len() as f64;
                let counted = (rank - clusters.nested_parameters()).max(rank.min(slopes + 1.0));
                let (covariance, (mean, limit)) = (sandwich(&meat), no_residual(&meat, gap()?));
                // Few clusters leave many directions without residuals, so each error is judged
                // alone.
                let least = |j: usize| limit * mean * raw.row(j).squared_norm_l2();
                resting = (0..raw.nrows()).filter(|&j| covariance[(j, j)] < least(j)).collect();
                resting.retain(|_| count > 1);
                covariance * ((rows - 1.0) / (rows - counted))
            }
            (_, None) => product(raw.as_ref(), raw.transpose()) * dispersion,
            (_, Some(meat)) => {
                let meat = whitened(meat, roots.get(1), whitening.as_ref());
                resting =
                    resting_on_exact_rows(&meat, whitening.as_ref(), raw.as_ref(), ridge, gap()?)?;
                sandwich(&meat) * if kind == Covariance::Hc1 { rows / (rows - rank) } else { 1.0 }
            }
        };
        let is_clustered = kind == Covariance::Cluster;
        resting.retain(|&j| !unknown[j] && !is_saturated);
        resting.iter().for_each(|&j| unknown[j] = true);
        let resting: Vec<usize> = resting.into_iter().map(|at| reported[at].1).collect();
        for (j, unknown) in unknown.iter_mut().enumerate() {
            *unknown |=
                is_saturated || is_clustered && count < 2 || !covariance[(j, j)].is_finite();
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
            (is_clustered && count < FEW_CLUSTERS)
                .then_some(Warning::FewClusters { clusters: count }),
            is_repaired.then_some(Warning::RepairedCovariance),
            (kind == Covariance::Robust && family.has_trials() && totals.weight >= rows + 1.0)
                .then_some(Warning::TrialsAsRows),
        ];
        let freedom = match kind {
            Covariance::Model | Covariance::Quasi if has_dispersion => freedom,
            Covariance::Hc1 | Covariance::Hc3 => rows - rank,
            Covariance::Cluster => count as f64 - 1.0,
            _ => f64::INFINITY,
        };
        // Without any freedom the errors are infinite, and the law does not matter.
        let freedom = if freedom > 0.0 { freedom } else { f64::INFINITY };
        let (covariance, warnings) =
            (Array2::from_shape_fn(covariance.shape(), entry), warnings.into_iter().flatten());
        Ok(Errors { covariance, dispersion, freedom, warnings: warnings.collect() })
    }
}

/// The parameters that have a covariance, in order: each one's raw position, and its own.
fn reported(model: &LinearModel) -> Vec<(usize, usize)> {
    let place = |j| Some((model.standardisation.raw_position(j)?, j));
    let mut reported: Vec<_> = (0..model.dim()).filter_map(place).collect();
    reported.sort_unstable();
    reported
}

/// The columns of H⁻¹ for the [`reported`] parameters, without the eliminated levels' entries; and
/// the square of H⁻¹ that those parameters span.
fn reported_columns(model: &LinearModel, factor: &Inverse) -> (Mat<f64>, Symmetric) {
    let (reported, inverse) = (reported(model), factor.head.inverse());
    let columns = Mat::from_fn(inverse.nrows(), reported.len(), |i, k| inverse[(i, reported[k].1)]);
    let corner = Symmetric::from_fn(reported.len(), |a, b| columns[(reported[a].1, b)]);
    (columns, corner)
}

/// The columns of Z and one more vector, one after another. With at most one eliminated factor, the
/// squares of a row's products with them add up to xᵀH⁻¹x.
pub(crate) fn leverage_vectors(
    model: &LinearModel,
    (bread, root): (&Symmetric, Option<&Root>),
    ridge: &[f64],
    control: &Control,
) -> Result<Vec<f64>> {
    let whitening = model.factorise(bread, root, ridge, control)?.whitening();
    let columns = (0..whitening.ncols()).flat_map(|k| whitening.col_as_slice(k)).copied();
    // A row's level adds the inverse of its own curvature.
    let own = reciprocals(&moved(&bread.diagonal(), 1.0, ridge)).into_iter().enumerate();
    Ok(columns.chain(own.map(|(j, own)| if j < bread.head() { 0.0 } else { own.sqrt() })).collect())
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

/// The mean square of the residuals over all directions, and the share of it that counts as none.
fn no_residual(meat: &Mat<f64>, gap: f64) -> (f64, f64) {
    let mean = meat.diagonal().column_vector().sum() / meat.nrows() as f64;
    (mean, (4.0 * gap / mean).max(NO_RESIDUAL.0).min(NO_RESIDUAL.1))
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
    let (rank, (mean, limit)) = (meat.nrows(), no_residual(meat, gap));
    if !mean.is_normal() {
        return Ok(Vec::new());
    }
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
