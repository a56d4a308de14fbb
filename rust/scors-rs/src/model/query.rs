//! What a pass over rows is asked for, and its answer. Answers for disjoint rows add up.

use serde::{Deserialize, Serialize};

use super::clusters::ClusterSums;
use super::family::{Family, Losses};
use super::linear::LinearModel;
use crate::design::{Dataset, Tile, Vectors};
use crate::error::first_where;
use crate::kernels::vector::add_scaled;
use crate::linalg::{Root, Symmetric};

/// Vectors in a sketch of the inverse Hessian. With the parameters they fill one kernel block.
pub(crate) const SKETCH_VECTORS: usize = 3;

/// How much of Newton's matrix is wanted. That is the Hessian, except that it is smoothed for
/// a loss with a kink, and is the Fisher information where the loss is not convex.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Curvature {
    #[default]
    None,
    Diagonal,
    Full,
    /// A row of weighted curvature `a` and leverage `ℓ` enters with probability
    /// `rate * a * (ℓ + mean_leverage) / 2`, and is weighted by its inverse.
    Sampled {
        rate: f64,
        mean_leverage: f64,
        seed: u64,
    },
}

/// A matrix that is always summed over every row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Moment {
    Hessian,
    /// Newton's matrix; see [`Curvature`].
    Newton,
    /// Fisher's information.
    Information,
    /// The outer products of the rows' gradients.
    Score,
    /// The same, where a weight scales its row's gradient and does not repeat the row.
    WeightedScore,
    /// That, with each gradient divided by one less its row's leverage, which the sketch gives.
    Jackknife,
}

impl Moment {
    /// Whether it is made of the rows' gradients.
    pub(crate) fn is_of_scores(self) -> bool {
        matches!(self, Self::Score | Self::WeightedScore | Self::Jackknife)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Query {
    #[serde(with = "crate::encoding::packed")]
    pub theta: Vec<f64>,
    pub curvature: Curvature,
    pub moments: Vec<Moment>,
    /// Whether the moments are wanted as QR factors too.
    pub by_qr: bool,
    /// Empty, or some vectors from [`Factor::sketch`](crate::linalg::Factor::sketch),
    /// which estimate each row's leverage ℓ = xᵀH⁻¹x in O(d).
    #[serde(with = "crate::encoding::packed")]
    pub sketch: Vec<f64>,
    /// If not empty, the product of Newton's matrix with this takes the gradient's place.
    pub direction: Vec<f64>,
    /// The widths over which a kink's curvature is smoothed, for Newton's matrix and for inference.
    pub smoothing: f64,
    pub window: f64,
    /// Whether Newton's matrix stays near the Hessian where the loss is not convex.
    pub observed: bool,
    /// Whether to sum Pearson's statistic.
    pub pearson: bool,
    /// Whether to keep each row's curvature or, if there are moments, its factor in each of them.
    pub keep_curvatures: bool,
    /// Whether to sum the gradients of each cluster, and whether to sum only their products with
    /// the sketch.
    pub clusters: bool,
    pub projects: bool,
    /// Whether to sum [`Family::shape_terms`].
    pub shape: bool,
}

impl Query {
    pub(crate) fn at(theta: &[f64]) -> Self {
        Self { theta: theta.to_vec(), ..Self::default() }
    }

    /// All that each row is multiplied by.
    pub(crate) fn vectors(&self, model: &LinearModel, data: &Dataset) -> Vectors {
        let stacked = [&self.theta[..], &self.sketch, &self.direction].concat();
        Tile::new(&data.x, &model.standardisation).vectors(&stacked)
    }

    /// Writes each row's factor in `moment` to `out`: for softmax, its probabilities or its scores.
    /// It leaves out whatever depends on the row's weight.
    pub(crate) fn factors(
        &self,
        (family, moment): (Family, Moment),
        (eta, y): (&[f64], &[f64]),
        losses: &Losses,
        out: &mut Vec<f64>,
    ) {
        out.clone_from(&losses.curvature);
        match moment {
            Moment::Hessian => family.windowed_curvature(self.window, eta, y, out),
            Moment::Newton => family.newton_curvature(self.smoothing, eta, y, out),
            Moment::Information if family.facts().is_canonical => {}
            Moment::Information => family.information(eta, y, out),
            _ if family.outputs() > 1 => out.clone_from(&losses.score),
            _ => out.iter_mut().zip(&losses.score).for_each(|(v, s)| *v = s * s),
        }
    }
}

/// Sums over rows, with weight w, score s and curvature a.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Totals {
    /// Σ w·(half the unit deviance). Infinite if anything overflowed.
    pub deviance: f64,
    /// Σ w.
    pub weight: f64,
    /// Σ w².
    pub weight_squares: f64,
    /// Σ (ws)².
    pub score_squares: f64,
    /// Σ wa.
    pub curvature: f64,
    /// Σ w s² / E[a].
    pub pearson: f64,
}

impl Totals {
    /// The factor that turns the inverse Hessian into the estimate's covariance, roughly. The
    /// exact fit's own expected excess loss, one noise floor, is this times half the parameters.
    pub(crate) fn dispersion(&self, family: Family) -> f64 {
        let dispersion = match family.is_classifier() {
            true => self.weight_squares / self.weight,
            false => self.score_squares / self.curvature,
        };
        if dispersion.is_finite() { dispersion } else { 1.0 }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.deviance += other.deviance;
        self.weight += other.weight;
        self.weight_squares += other.weight_squares;
        self.score_squares += other.score_squares;
        self.curvature += other.curvature;
        self.pearson += other.pearson;
    }
}

/// Sums, not means. Whatever was not asked for is empty.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub totals: Totals,
    #[serde(with = "crate::encoding::packed")]
    pub gradient: Vec<f64>,
    #[serde(with = "crate::encoding::packed")]
    pub diagonal: Vec<f64>,
    pub hessian: Option<Symmetric>,
    pub moments: Vec<Symmetric>,
    pub roots: Vec<Root>,
    /// With Pearson's statistic: Σ wa for the curvature in [`Moment::Hessian`].
    pub windowed_curvature: f64,
    /// Σ wa Δη² and Σ wa Δη⁴ for the change of linear predictor Δη along the query's direction,
    /// and the part of the latter from rows that are fitted best at a finite η.
    pub movement: [f64; 3],
    /// For each output, each row's curvature without its weight; for softmax, its probability.
    pub curvatures: Vec<Vec<f64>>,
    /// With moments or Pearson's statistic: the rows of positive weight.
    pub rows: f64,
    pub clusters: ClusterSums,
    pub shape: [f64; 2],
}

impl Summary {
    pub(crate) fn add(&mut self, other: Self) {
        if self.gradient.is_empty() {
            *self = other;
            return;
        }
        self.totals.add(&other.totals);
        add_scaled(1.0, &other.gradient, &mut self.gradient);
        add_scaled(1.0, &other.diagonal, &mut self.diagonal);
        let mine = self.hessian.iter_mut().chain(&mut self.moments);
        mine.zip(other.hessian.iter().chain(&other.moments)).for_each(|(a, b)| a.add(1.0, b));
        self.roots.iter_mut().zip(&other.roots).for_each(|(a, b)| a.add(b));
        self.windowed_curvature += other.windowed_curvature;
        self.rows += other.rows;
        self.clusters.add(&other.clusters);
        add_scaled(1.0, &other.shape, &mut self.shape);
        add_scaled(1.0, &other.movement, &mut self.movement);
        self.curvatures.iter_mut().zip(other.curvatures).for_each(|(all, part)| all.extend(part));
    }

    pub(crate) fn is_finite(&self) -> bool {
        self.totals.deviance.is_finite()
            && [&self.gradient, &self.diagonal]
                .iter()
                .all(|v| first_where(v, |x| !x.is_finite()).is_none())
            && self.hessian.iter().chain(&self.moments).all(Symmetric::is_finite)
    }
}
