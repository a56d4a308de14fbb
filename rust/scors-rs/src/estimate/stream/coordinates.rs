//! Sums from one model's coordinates to another's, when factors gain levels or two streams merge.

use super::is_wide;
use crate::design::{Levels, Standardisation};
use crate::estimate::Estimator;
use crate::estimate::estimator::Route;
use crate::kernels::vector::inner;
use crate::linalg::Symmetric;
use crate::model::LinearModel;
use crate::newton::Quadratic;

/// The model of a stream with these numeric columns and these factors.
pub(super) fn stream_model(
    settings: &Estimator,
    numeric: &Standardisation,
    factors: &[Levels],
) -> LinearModel {
    let mut model = LinearModel { family: settings.family, standardisation: numeric.clone() };
    settings.place_factors(&mut model, factors, Route::Partitions);
    model
}

/// A row x becomes x′, with x′[position[j]] = scale[j] x[j] + shift[j] x[0], where x[0] = 1.
pub(super) struct Change<'a> {
    from: &'a LinearModel,
    pub to: &'a LinearModel,
    position: Vec<usize>,
    /// These two cover the numeric columns, or are empty if those keep their centres and scales.
    scale: Vec<f64>,
    shift: Vec<f64>,
    /// Whether the new model stores only a diagonal.
    pub is_wide: bool,
}

impl<'a> Change<'a> {
    /// Level `c` of factor `f` becomes `recodes[f][c]`, or stays as it is.
    pub(super) fn new(
        from: &'a LinearModel,
        to: &'a LinearModel,
        recodes: Option<&[Vec<usize>]>,
    ) -> Self {
        let (old, new) = (&from.standardisation, &to.standardisation);
        let mut position: Vec<usize> = (0..old.width()).collect();
        for (f, (before, after)) in old.factors.iter().zip(&new.factors).enumerate() {
            let code = |level: usize| recodes.map_or(level, |recodes| recodes[f][level]);
            before
                .span()
                .enumerate()
                .for_each(|(level, j)| position[j] = after.start + code(level));
        }
        let (mut scale, mut shift) = (Vec::new(), Vec::new());
        if (&old.centre, &old.scale) != (&new.centre, &new.scale) {
            (scale, shift) = (vec![1.0; old.first()], vec![0.0; old.first()]);
            for (old, new) in (0..old.numeric()).map(|j| (old.column(j), new.column(j))) {
                scale.push(new.1 / old.1);
                shift.push((old.0 - new.0) * new.1);
            }
        }
        Self { from, to, position, scale, shift, is_wide: is_wide(to) }
    }

    /// For matrices that are stored in full however wide the model is, as a covariance's are.
    pub(super) fn in_full(from: &'a LinearModel, to: &'a LinearModel) -> Self {
        Self { is_wide: false, ..Self::new(from, to, None) }
    }

    pub(super) fn is_identity(&self) -> bool {
        let shape = |model: &LinearModel| (model.dim(), model.head());
        shape(self.from) == shape(self.to)
            && self.scale.is_empty()
            && self.position.iter().enumerate().all(|(j, &position)| j == position)
    }

    /// The new place of parameter `j`, and the scale of its column.
    pub(super) fn place(&self, j: usize) -> (usize, f64) {
        let (output, within) = (j / self.from.width(), j % self.from.width());
        let scale = self.scale.get(within).copied().unwrap_or(1.0);
        (output * self.to.width() + self.position[within], scale)
    }

    /// Moves each value to its new place, times this power of its scale. New levels get `missing`.
    fn placed(&self, values: &[f64], power: i32, missing: f64) -> Vec<f64> {
        let mut out = vec![missing; values.len() / self.from.width() * self.to.width()];
        for (j, value) in values.iter().enumerate() {
            let (at, scale) = self.place(j);
            out[at] = value * scale.powi(power);
        }
        out
    }

    /// The spreads of the columns. A level's is one.
    pub(super) fn spreads(&self, spreads: &[f64]) -> Vec<f64> {
        self.placed(spreads, 1, 1.0)
    }

    /// Sums of rows, such as a gradient.
    pub(super) fn totals(&self, totals: &[f64]) -> Vec<f64> {
        let mut out = self.placed(totals, 1, 0.0);
        for block in out.chunks_exact_mut(self.to.width()) {
            let ones = block[0];
            block.iter_mut().zip(&self.shift).for_each(|(total, shift)| *total += shift * ones);
        }
        out
    }

    /// Vectors that rows are multiplied by.
    pub(super) fn parameters(&self, vectors: &[f64]) -> Vec<f64> {
        let mut out = self.placed(vectors, -1, 0.0);
        for block in out.chunks_exact_mut(self.to.width()) {
            block[0] -= inner(&self.shift, &block[..self.shift.len()]);
        }
        out
    }

    /// Sums of outer products of rows. A diagonal stays one.
    pub(super) fn matrix(&self, matrix: &Symmetric) -> Symmetric {
        let (dim, width) = (self.to.dim(), self.to.width());
        let mut out = match self.is_wide || matrix.is_diagonal() && self.from.head() > 0 {
            true => Symmetric::from_diagonal(vec![0.0; dim]),
            false => self.to.zero_hessian(),
        };
        for (i, j, value) in matrix.entries() {
            let ((i, left), (j, right)) = (self.place(i), self.place(j));
            out.add_to_entry(i, j, left * right * value);
        }
        // With r the intercept's column, the shift γ adds γqᵀ + qγᵀ, where q = r + ½ r₀ γ.
        for first in (0..dim).step_by(width).filter(|_| !self.shift.is_empty()) {
            let mut q = out.apply(&(0..dim).map(|j| f64::from(j == first)).collect::<Vec<_>>());
            let ones = q[first];
            q[first..].iter_mut().zip(&self.shift).for_each(|(q, shift)| *q += 0.5 * ones * shift);
            for (i, &shift) in (first..).zip(&self.shift).filter(|(_, shift)| **shift != 0.0) {
                out.add_to_entry(i, i, shift * q[i]);
                let partners = if out.is_diagonal() { i..i + 1 } else { 0..dim };
                partners.for_each(|j| out.add_to_entry(i, j, shift * q[j]));
            }
        }
        out
    }

    pub(super) fn quadratic(&self, quadratic: &Quadratic) -> Quadratic {
        Quadratic {
            centre: self.parameters(&quadratic.centre),
            totals: quadratic.totals,
            gradient: self.totals(&quadratic.gradient),
            hessian: self.matrix(&quadratic.hessian),
        }
    }
}
