//! The matrices of a pass that are summed over every row: those of inference, and QR factors.

use super::curvature::add_exact;
use super::evaluated::Evaluated;
use super::linear::LinearModel;
use super::query::{Moment, Query, Summary};
use crate::design::GramSum;
use crate::kernels::vector::inner;
use crate::linalg::{Root, Symmetric};

/// A row whose leverage is within this of one is fitted exactly, and has no residual to inflate.
const FULL_LEVERAGE: f64 = 1e-9;

/// What HC3 multiplies the squared gradient of a row by, given its hat value.
pub(crate) fn jackknife_factor(hat: f64) -> f64 {
    if 1.0 - hat > FULL_LEVERAGE { (1.0 - hat).powi(-2) } else { 0.0 }
}

pub(super) struct MomentSums<'a> {
    model: &'a LinearModel,
    query: &'a Query,
    sums: Vec<GramSum>,
    roots: Vec<Root>,
    values: Vec<f64>,
}

impl<'a> MomentSums<'a> {
    pub(super) fn new(model: &'a LinearModel, query: &'a Query) -> Self {
        let gram = |_| GramSum::of_tiles(&model.standardisation, model.family.outputs());
        let roots = vec![Root::new(model.dim()); if query.by_qr { query.moments.len() } else { 0 }];
        Self { model, query, sums: query.moments.iter().map(gram).collect(), roots, values: vec![] }
    }

    /// Takes in a tile whose curvatures are still the loss's own.
    pub(super) fn add(&mut self, rows: &Evaluated, leverage: &[f64], summary: &mut Summary) {
        let counted = || (0..rows.y.len()).filter(|&i| rows.weight[i] > 0.0);
        if self.query.pearson || !self.query.moments.is_empty() {
            summary.rows += counted().count() as f64;
        }
        if self.query.shape {
            for i in counted() {
                let terms = self.model.family.shape_terms(rows.predictors[i], rows.y[i]);
                (0..2).for_each(|k| summary.shape[k] += rows.weight[i] * terms[k]);
            }
        }
        if self.query.pearson {
            self.fill(Moment::Information, rows);
            let terms = rows.weight.iter().zip(&rows.losses.score).zip(&self.values);
            let terms = terms.filter(|((w, s), _)| **w > 0.0 && **s != 0.0);
            summary.totals.pearson += terms.map(|((w, s), a)| w * s * s / a).sum::<f64>();
            self.fill(Moment::Hessian, rows);
            summary.windowed_curvature += inner(&rows.weight, &self.values);
        }
        for (at, &moment) in self.query.moments.iter().enumerate() {
            self.fill(moment, rows);
            self.weigh_scores(moment, rows, leverage);
            // In each pair of classes, softmax's Hessian has pₖpₗ and its scores have −sₖsₗ.
            let sign = if moment.is_of_scores() { -1.0 } else { 1.0 };
            add_exact(rows, &self.values, sign, &mut self.sums[at]);
            summary.curvatures.get_mut(at).into_iter().for_each(|kept| kept.extend(&self.values));
            if let Some(root) = self.roots.get_mut(at) {
                add_to_root(self.model, moment, rows, &self.values, root);
            }
        }
    }

    fn fill(&mut self, moment: Moment, rows: &Evaluated) {
        let Evaluated { predictors, y, losses, .. } = rows;
        self.query.factors((self.model.family, moment), (predictors, y), losses, &mut self.values);
    }

    /// Multiplies in what [`Query::factors`] leaves out.
    fn weigh_scores(&mut self, moment: Moment, rows: &Evaluated, leverage: &[f64]) {
        let Evaluated { predictors, y, weight, losses, .. } = rows;
        if matches!(moment, Moment::WeightedScore | Moment::Jackknife) {
            // Softmax's values are scores, and any other's are their squares.
            let is_squared = self.values.len() == y.len();
            for (value, &w) in self.values.iter_mut().zip(weight.iter().cycle()) {
                *value = if w > 0.0 { *value * if is_squared { w } else { w.sqrt() } } else { 0.0 };
            }
        }
        if moment == Moment::Jackknife {
            let (of, mut information) = ((self.model.family, Moment::Information), Vec::new());
            self.query.factors(of, (predictors, y), losses, &mut information);
            for (i, (value, leverage)) in self.values.iter_mut().zip(leverage).enumerate() {
                *value *= jackknife_factor(weight[i] * information[i] * leverage);
            }
        }
    }

    pub(super) fn finish(self) -> (Vec<Symmetric>, Vec<Root>) {
        (self.sums.into_iter().map(GramSum::finish).collect(), self.roots)
    }
}

/// Adds rows whose outer products sum to the tile's share of `moment`.
fn add_to_root(
    model: &LinearModel,
    moment: Moment,
    rows: &Evaluated,
    values: &[f64],
    root: &mut Root,
) {
    let (n, width, classes) = (rows.y.len(), model.width(), model.family.outputs());
    for (i, &weight) in rows.weight.iter().enumerate().filter(|(_, w)| **w > 0.0) {
        let (row, value) = (rows.tile.row(i), |k: usize| values[k * n + i]);
        let mut push = |square: f64, share: &dyn Fn(usize) -> f64| {
            let block = |k| {
                let scale = (weight * square).max(0.0).sqrt() * share(k);
                row.entries().map(move |(j, x)| (k * width + j, scale * x))
            };
            root.push((0..classes).flat_map(block));
        };
        match moment {
            _ if classes == 1 => push(value(0), &|_| 1.0),
            _ if moment.is_of_scores() => push(1.0, &value),
            // diag(p) − ppᵀ = Σ p_c (e_c − p)(e_c − p)ᵀ.
            _ => (0..classes).for_each(|c| push(value(c), &|k| f64::from(k == c) - value(k))),
        }
    }
}
