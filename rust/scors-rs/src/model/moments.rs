//! The matrices of a pass that are summed over every row: those of inference, and QR factors.

use super::curvature::add_exact;
use super::evaluated::Evaluated;
use super::linear::LinearModel;
use super::query::{Moment, Query, Summary};
use crate::design::GramSum;
use crate::kernels::vector::inner;
use crate::linalg::{Root, Symmetric};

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
    pub(super) fn add(&mut self, rows: &Evaluated, summary: &mut Summary) {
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
            // In each pair of classes, softmax's Hessian has pₖpₗ and its scores have −sₖsₗ.
            let sign = if moment == Moment::Score { -1.0 } else { 1.0 };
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
            Moment::Score => push(1.0, &value),
            // diag(p) − ppᵀ = Σ p_c (e_c − p)(e_c − p)ᵀ.
            _ => (0..classes).for_each(|c| push(value(c), &|k| f64::from(k == c) - value(k))),
        }
    }
}
