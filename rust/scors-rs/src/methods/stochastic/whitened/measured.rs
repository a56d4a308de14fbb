//! What the differences of some terms say of the curvature along some columns.

use faer::Mat;

use crate::error::{Result, ensure};
use crate::linalg::Symmetric;

/// A direction whose derivatives have less than this share of the largest mean square is one
/// that the objective does not depend on.
const NO_DERIVATIVE: f64 = 1e-12;

/// Means over the terms.
pub(super) struct Differences {
    /// The absolute first and second differences along each column.
    pub slopes: Vec<f64>,
    pub sizes: Vec<f64>,
    pub hessian: Symmetric,
    /// Not a mean: each term's first differences.
    pub firsts: Vec<f64>,
}

impl Differences {
    /// The columns along which some term curved.
    pub(super) fn curved(&self) -> impl Iterator<Item = usize> {
        (0..self.sizes.len()).filter(|&j| self.sizes[j].is_normal())
    }

    /// The differences' typical width in whitened coordinates. One that changed the derivatives by
    /// more than their size was too wide for these terms, and counts only if all did.
    pub(super) fn radius(&self) -> Option<f64> {
        let is_local = |&j: &usize| self.sizes[j] < self.slopes[j];
        let any_local = self.curved().any(|j| is_local(&j));
        let sizes: Vec<f64> =
            self.curved().filter(|j| is_local(j) || !any_local).map(|j| self.sizes[j]).collect();
        Some((sizes.iter().sum::<f64>() / sizes.len() as f64).sqrt()).filter(|r| r.is_normal())
    }

    /// C with Cᵀ|H|C = I, where H is the Hessian scaled by `sizes`, plus `ridge`, with its
    /// eigenvalues raised to `floor`. A column without curvature is left apart, for a later survey
    /// to find.
    pub(super) fn inverse_root(&self, ridge: &Mat<f64>, floor: f64) -> Result<Mat<f64>> {
        let (d, curved): (_, Vec<usize>) = (self.sizes.len(), self.curved().collect());
        let (count, mut root) = (curved.len(), Mat::identity(d, d));
        if count == 0 {
            return Ok(root);
        }
        let scale = |a: usize| self.sizes[curved[a]].sqrt().recip();
        let scaled = Symmetric::from_fn(count, |a, b| {
            let (i, j) = (curved[a], curved[b]);
            self.hessian.get(i, j) * scale(a) * scale(b) + ridge[(i, j)]
        });
        let is_finite = scaled.entries().all(|(_, _, entry)| entry.is_finite());
        ensure!(is_finite, "the objective", "has a curvature that overflows; rescale it");
        let (values, vectors) = scaled.eigen()?;
        let derivatives = |c: usize| {
            let along = |firsts: &[f64]| {
                (0..count).map(|a| firsts[curved[a]] * scale(a) * vectors[(a, c)]).sum::<f64>()
            };
            self.firsts.chunks_exact(d).map(|firsts| along(firsts).powi(2)).sum()
        };
        let derivatives: Vec<f64> = (0..count).map(derivatives).collect();
        let most = derivatives.iter().copied().fold(0.0, f64::max);
        for c in 0..count {
            // A direction that plainly does not matter is not stretched at all.
            let least = if derivatives[c] > NO_DERIVATIVE * most { floor } else { 1.0 };
            let length = values[c].abs().max(least).sqrt().recip();
            (0..count).for_each(|a| root[(curved[a], curved[c])] = vectors[(a, c)] * length);
        }
        Ok(root)
    }
}
