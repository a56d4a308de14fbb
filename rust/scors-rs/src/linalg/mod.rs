//! Symmetric matrices and their factorisations, on faer.

mod cross_tables;
mod crossed;
mod factor;
mod inverse;
pub(crate) mod rank_one;
mod root;
mod schur;
mod symmetric;

pub(crate) use cross_tables::{CrossTables, Pattern};
pub(crate) use factor::{Factor, NO_CURVATURE};
pub(crate) use inverse::Inverse;
pub(crate) use root::Root;
pub(crate) use schur::SOLVE_REDUCTION;
pub(crate) use symmetric::Symmetric;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use crate::error::Result;
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, axpy, dot, inner};

pub(crate) fn product(left: MatRef<f64>, right: MatRef<f64>) -> Mat<f64> {
    let mut out = Mat::zeros(left.nrows(), right.ncols());
    matmul(&mut out, Accum::Replace, left, right, 1.0, Par::Seq);
    out
}

pub(crate) fn to_array(matrix: MatRef<f64>) -> ndarray::Array2<f64> {
    ndarray::Array2::from_shape_fn(matrix.shape(), |(i, j)| matrix[(i, j)])
}

pub(crate) fn norm(v: &[f64]) -> f64 {
    inner(v, v).sqrt()
}

/// `from + scale * step`.
pub(crate) fn moved(from: &[f64], scale: f64, step: &[f64]) -> Vec<f64> {
    let mut to = from.to_vec();
    add_scaled(scale, step, &mut to);
    to
}

pub(crate) fn select(values: &[f64], positions: &[usize]) -> Vec<f64> {
    positions.iter().map(|&at| values[at]).collect()
}

/// The pseudo-inverse of a diagonal.
pub(crate) fn reciprocals(diagonal: &[f64]) -> Vec<f64> {
    diagonal.iter().map(|&h| if h > NO_CURVATURE { h.recip() } else { 0.0 }).collect()
}

/// Solves `A x = b` by preconditioned conjugate gradients, until the preconditioned residual's
/// square is at the `goal` for its first value. It stops early at a direction without curvature.
pub(crate) fn conjugate_gradients(
    b: &[f64],
    mut apply: impl FnMut(&[f64]) -> Result<Vec<f64>>,
    precondition: impl Fn(&[f64]) -> Vec<f64>,
    goal: impl FnOnce(f64) -> f64,
    max_iter: usize,
) -> Result<Vec<f64>> {
    let (mut x, mut residual) = (vec![0.0; b.len()], b.to_vec());
    let mut direction = precondition(b);
    let mut size = inner(b, &direction);
    let goal = goal(size);
    for iteration in 0..max_iter {
        if size <= goal {
            break;
        }
        let image = apply(&direction)?;
        let length = size / inner(&direction, &image);
        if !(length > 0.0 && length.is_finite()) {
            return Ok(if iteration == 0 { direction } else { x });
        }
        add_scaled(length, &direction, &mut x);
        add_scaled(-length, &image, &mut residual);
        let mut next = precondition(&residual);
        let next_size = inner(&residual, &next);
        add_scaled(next_size / size, &direction, &mut next);
        (direction, size) = (next, next_size);
    }
    Ok(x)
}

/// The last few steps and the changes of gradient that they caused, for limited-memory BFGS.
#[derive(Default)]
pub(crate) struct Secants(Vec<(Vec<f64>, Vec<f64>, f64)>);

impl Secants {
    const MEMORY: usize = 12;

    /// Keeps the pair, unless it shows no positive curvature.
    pub(crate) fn push(&mut self, step: Vec<f64>, change: Vec<f64>) {
        let curvature = inner(&step, &change);
        if curvature > 0.0 && curvature.is_normal() {
            if self.0.len() == Self::MEMORY {
                self.0.remove(0);
            }
            self.0.push((step, change, curvature));
        }
    }

    /// The inverse curvature along the last step, if there is one.
    pub(crate) fn scale(&self) -> Option<f64> {
        self.0.last().map(|(_, change, curvature)| curvature / inner(change, change))
    }

    /// Corrects a Hessian itself by the pairs. It skips one that would change the curvature along
    /// its step by more than a factor of ten, as rounding can along a direction without any.
    pub(crate) fn correct(&self, hessian: &mut Mat<f64>) {
        let mut columns: Vec<&mut [f64]> = hessian
            .col_iter_mut()
            .filter_map(|column| column.try_as_col_major_mut().map(|c| c.as_slice_mut()))
            .collect();
        let mut image = vec![0.0; columns.len()];
        dispatch!(|simd| for (step, change, curvature) in &self.0 {
            image.fill(0.0);
            for (column, &x) in columns.iter().zip(step) {
                if x != 0.0 {
                    axpy(simd, x, column, &mut image);
                }
            }
            let expected = dot(simd, &image, step);
            if (0.1..10.0).contains(&(curvature / expected)) {
                for (j, column) in columns.iter_mut().enumerate() {
                    let (gained, lost) = (change[j] / curvature, image[j] / expected);
                    for ((cell, change), image) in column.iter_mut().zip(change).zip(&image) {
                        *cell += gained * change - lost * image;
                    }
                }
            }
        });
    }

    /// Applies the inverse Hessian that corrects `base` by the pairs.
    pub(crate) fn solve(
        &self,
        mut v: Vec<f64>,
        base: impl FnOnce(Vec<f64>) -> Result<Vec<f64>>,
    ) -> Result<Vec<f64>> {
        let mut shares = Vec::with_capacity(self.0.len());
        for (step, change, curvature) in self.0.iter().rev() {
            let share = inner(step, &v) / curvature;
            add_scaled(-share, change, &mut v);
            shares.push(share);
        }
        let mut v = base(v)?;
        for ((step, change, curvature), share) in self.0.iter().zip(shares.into_iter().rev()) {
            add_scaled(share - inner(change, &v) / curvature, step, &mut v);
        }
        Ok(v)
    }
}
