//! The sums of dropped rows. Each row leaves the second-order expansion of its loss about η₀, its
//! linear predictor when it was first at risk.

use std::ops::Range;

use super::plan::{Gram, Plan};
use super::sums::{Sums, zero_quadratic};
use crate::design::{Dataset, Vectors};
use crate::error::{Error, Result};
use crate::estimate::Estimator;
use crate::inference::Covariance;
use crate::kernels::vector::{add_scaled, inner, weighted_dot};
use crate::kernels::{Aligned, dispatch};
use crate::linalg::Symmetric;
use crate::model::{
    ClusterSums, Curvature, Evaluated, LinearModel, Losses, Query, Worker, curvature,
};
use crate::newton::Quadratic;

/// The controls c whose totals Σ w c x are kept: 1, y, and the score and the curvature at η₀.
pub(super) const CONTROLS: usize = 4;
/// Where the last two stand among them.
pub(super) const SCORE: usize = 2;
pub(super) const CURVATURE: usize = 3;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Pool {
    pub quadratic: Quadratic,
    /// The controls' totals, one after another; or nothing, if they were not summed for every row.
    pub controls: Vec<f64>,
    /// With those, Σ w c² for each control and output.
    pub control_squares: Vec<f64>,
    /// The [second matrix](crate::Covariance::second_matrix) of a covariance, at η₀.
    pub second: Option<Symmetric>,
    /// Over this pool's curvature and that of all rows, the relative variance of a sampled Gram
    /// matrix.
    pub sampling_noise: f64,
    /// For a clustered covariance, each cluster's gradient at η₀.
    pub clusters: ClusterSums,
}

impl Pool {
    pub(super) fn empty(
        (settings, plan): (&Estimator, &Plan),
        model: &LinearModel,
        centre: &[f64],
    ) -> Self {
        let second = settings.covariance.and_then(|kind| kind.second_matrix(model.family));
        let controls = if plan.repairs { CONTROLS } else { 0 };
        Self {
            quadratic: zero_quadratic(model, centre),
            controls: vec![0.0; controls * model.dim()],
            control_squares: vec![0.0; controls * model.family.outputs()],
            second: second.map(|_| model.zero_hessian()),
            sampling_noise: 0.0,
            clusters: ClusterSums::default(),
        }
    }

    /// Adds the rows of `other`, and takes over its centre.
    pub(super) fn add(&mut self, other: &Self) {
        self.quadratic.move_to(&other.quadratic.centre);
        self.quadratic.add(1.0, &other.quadratic);
        if self.controls.len() == other.controls.len() {
            add_scaled(1.0, &other.controls, &mut self.controls);
            add_scaled(1.0, &other.control_squares, &mut self.control_squares);
        } else {
            (self.controls, self.control_squares) = Default::default();
        }
        self.second.iter_mut().zip(&other.second).for_each(|(sum, part)| sum.add(1.0, part));
        self.sampling_noise += other.sampling_noise;
        self.clusters.add(&other.clusters);
    }
}

/// Writes control number `control` of each row and output to `out`, from the losses at η₀.
pub(super) fn control_values(control: usize, y: &[f64], losses: &Losses, out: &mut Vec<f64>) {
    let (n, cells) = (y.len(), losses.score.len());
    out.clear();
    match control {
        0 => out.resize(cells, 1.0),
        1 if cells > n => out.extend((0..cells).map(|at| f64::from(y[at % n] as usize == at / n))),
        1 => out.extend(y),
        SCORE => out.extend(&losses.score),
        _ if cells > n => out.extend(losses.curvature.iter().map(|p| p * (1.0 - p))),
        _ => out.extend(&losses.curvature),
    }
}

/// All that a pass which makes a pool asks.
pub(super) struct Request {
    query: Query,
    vectors: Vectors,
    has_controls: bool,
    /// The sampling noise of each unit of curvature.
    noise: f64,
}

impl Request {
    /// For rows like those of `data`, and a pool with this `centre`. A `sketch` gives leverages.
    pub(super) fn new(
        (settings, plan): (&Estimator, &Plan),
        sums: &Sums,
        (centre, sketch): (&[f64], &[f64]),
        data: &Dataset,
    ) -> Self {
        let (model, total) = (&sums.setup.model, sums.totals.curvature);
        let (mean_leverage, facts) = (model.dim() as f64 / total, model.family.facts());
        let (curvature, noise) = match plan.gram {
            Gram::Diagonal => (Curvature::Diagonal, 0.0),
            Gram::Sampled(rate) if mean_leverage.is_finite() => {
                (Curvature::Sampled { rate, mean_leverage, seed: settings.seed }, total / rate)
            }
            _ => (Curvature::Full, 0.0),
        };
        let second = settings.covariance.and_then(|kind| kind.second_matrix(model.family));
        let query = Query {
            curvature,
            moments: second.into_iter().collect(),
            sketch: sketch.to_vec(),
            smoothing: sums.smoothing,
            pearson: settings.covariance.is_some_and(|kind| kind.has_dispersion(model.family))
                && !facts.is_quadratic,
            clusters: settings.covariance == Some(Covariance::Cluster),
            ..Query::at(centre)
        };
        Self { vectors: query.vectors(model, data), query, has_controls: plan.repairs, noise }
    }
}

/// A pool in the making.
pub(super) struct Expansion<'a> {
    model: &'a LinearModel,
    request: &'a Request,
    pub worker: Worker<'a>,
    control_squares: Vec<f64>,
    /// What the move from η₀ to the centre adds to the gradient, and to the value.
    moved: (Aligned, f64),
    values: Vec<f64>,
    scales: Vec<f64>,
}

impl<'a> Expansion<'a> {
    /// `stream` tells its random draws from those of any other.
    pub(super) fn new(
        model: &'a LinearModel,
        data: &'a Dataset,
        request: &'a Request,
        stream: u64,
    ) -> Self {
        let mut worker = Worker::new(model, data, &request.query, &request.vectors, stream);
        worker.has_weights = true;
        let zeros = Aligned::zeros(worker.rows.tile.stride() * model.family.outputs());
        let count = usize::from(request.has_controls);
        let (control_squares, moved) =
            (vec![0.0; count * CONTROLS * model.family.outputs()], (zeros, 0.0));
        Self { model, request, worker, control_squares, moved, values: vec![], scales: vec![] }
    }

    /// Adds the loaded rows, expanded about the centre.
    pub(super) fn add(&mut self) {
        // The score's total is the gradient, which is summed already.
        self.worker.add_with(|Evaluated { y, weight, losses, .. }, scales| {
            let outputs = losses.score.len() / y.len();
            for (control, squares) in self.control_squares.chunks_mut(outputs).enumerate() {
                control_values(control, y, losses, &mut self.values);
                for (values, squares) in self.values.chunks_exact(y.len()).zip(squares) {
                    *squares += dispatch!(|simd| {
                        if control != SCORE {
                            scales.extend(values.iter().zip(weight).map(|(value, w)| value * w));
                        }
                        weighted_dot(simd, values, weight, values)
                    });
                }
            }
        });
    }

    /// Loads and adds some `rows`, each expanded about its origin.
    pub(super) fn add_from(&mut self, rows: &[usize], origins: &[f64]) -> Result<()> {
        let runs: Vec<Range<usize>> = rows.iter().map(|&i| i..i + 1).collect();
        self.worker.load(&runs, 0..0)?;
        let (family, outputs) = (self.model.family, self.model.family.outputs());
        let Evaluated { predictors, y, losses, .. } = &mut self.worker.rows;
        let cells = (0..outputs).flat_map(|k| rows.iter().map(move |i| origins[i * outputs + k]));
        let mut change: Vec<f64> = (predictors.iter_mut().zip(cells))
            .map(|(eta, origin)| std::mem::replace(eta, origin) - origin)
            .collect();
        family.evaluate(&predictors[..change.len()], y, losses);
        self.add();

        let Evaluated { tile, weight, losses, .. } = &mut self.worker.rows;
        self.scales.resize(change.len(), 0.0);
        curvature::multiply(weight, &losses.curvature, &mut change, &mut self.scales);
        tile.accumulate(&self.scales, &mut self.moved.0);
        let linear = losses.score.iter().zip(&change).zip(weight.iter().cycle());
        self.moved.1 += linear.map(|((s, change), w)| w * s * change).sum::<f64>()
            + 0.5 * inner(&self.scales, &change);
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Pool> {
        let (mut summary, width) = (self.worker.finish(), self.model.width());
        let mut controls = summary.gradient.split_off(self.model.dim());
        if !controls.is_empty() {
            let at = SCORE * self.model.dim();
            controls.splice(at..at, summary.gradient.iter().copied());
        }
        summary.totals.deviance += self.moved.1;
        add_scaled(1.0, &self.moved.0.unpadded(width), &mut summary.gradient);
        if !summary.is_finite() {
            return Err(Error::overflow());
        }
        Ok(Pool {
            controls,
            control_squares: self.control_squares,
            second: summary.moments.pop(),
            clusters: std::mem::take(&mut summary.clusters),
            sampling_noise: self.request.noise * summary.totals.curvature,
            quadratic: Quadratic::of(&self.request.query.theta, summary),
        })
    }
}
