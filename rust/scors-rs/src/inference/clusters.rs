//! The meat of a clustered sandwich.
//!
//! With two ways it is the sum of each way's, less that of their intersections (Cameron, Gelbach
//! and Miller, "Robust inference with multiway clustering", 2011).

use faer::{Mat, MatRef};

use crate::error::Result;
use crate::linalg::{Symmetric, product};
use crate::model::ClusterSums;

/// Clusters that are whitened at a time, so that no second copy of their sums is needed.
const BLOCK: usize = 1024;
/// A negative eigenvalue within this share of the largest is rounding error.
const ROUNDING: f64 = 1e-8;

/// Σ G/(G − 1) SᵀS over the tables S, once they are multiplied by `whitening`.
pub(super) fn meat(sums: &ClusterSums, whitening: MatRef<f64>) -> Mat<f64> {
    let rank = whitening.ncols();
    let mut meat = Mat::zeros(rank, rank);
    for (at, table) in
        sums.tables.iter().enumerate().filter(|(_, table)| table.len() > 1 && rank > 0)
    {
        let (count, width) = (table.len() as f64, table.width());
        let factor = if at < sums.ways() { count } else { -count } / (count - 1.0);
        for block in table.parts().1.chunks(BLOCK * width) {
            let block = MatRef::from_row_major_slice(block, block.len() / width, width);
            let block = product(block, whitening);
            meat += product(block.transpose(), block.as_ref()) * factor;
        }
    }
    meat
}

/// [`repair`] within the span of the `reported` coefficients, each a row in whitened coordinates.
/// Absorbed effects have no errors, so what is negative along them alone does not count.
pub(super) fn repair_within(meat: &mut Mat<f64>, reported: MatRef<f64>) -> Result<bool> {
    if reported.nrows() >= meat.nrows() {
        return repair(meat);
    }
    let basis = reported.transpose().qr().compute_thin_Q();
    let mut part = product(basis.transpose(), product(meat.as_ref(), basis.as_ref()).as_ref());
    let is_repaired = repair(&mut part)?;
    if is_repaired {
        *meat = product(product(basis.as_ref(), part.as_ref()).as_ref(), basis.transpose());
    }
    Ok(is_repaired)
}

/// Sets negative eigenvalues to zero, and returns whether any mattered. In whitened coordinates the
/// result does not depend on the columns' units.
fn repair(meat: &mut Mat<f64>) -> Result<bool> {
    let (side, size) = (meat.nrows(), meat.norm_max());
    let raised = |i, j| meat[(i, j)] / size + ROUNDING * f64::from(i == j);
    if !size.is_normal() || Symmetric::from_fn(side, raised).is_positive_definite() {
        return Ok(false);
    }
    let (values, vectors) = Symmetric::from_fn(side, |i, j| meat[(i, j)] / size).eigen()?;
    let root =
        Mat::from_fn(side, side, |i, k| vectors[(i, k)] * (size * values[k].max(0.0)).sqrt());
    *meat = product(root.as_ref(), root.transpose());
    Ok(true)
}
