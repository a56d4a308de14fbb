//! A symmetric matrix, of which only the upper triangle is kept up to date.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::{Mat, Par, unzip, zip};
use serde::{Deserialize, Serialize};

use super::cross_tables::CrossTables;
use super::crossed::add_product;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, axpy, dot};

/// Jacobi's method converges quadratically, and rarely needs more than 15 sweeps.
const MAX_SWEEPS: usize = 60;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Symmetric {
    side: usize,
    /// Row-major and square.
    #[serde(with = "crate::encoding::packed")]
    cells: Vec<f64>,
    pub tail: Tail,
}

/// Coordinates after the square, which are the levels of large factors.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tail {
    /// For each level, its entries with the square's coordinates, and with itself.
    #[serde(with = "crate::encoding::packed")]
    pub border: Vec<f64>,
    #[serde(with = "crate::encoding::packed")]
    pub diagonal: Vec<f64>,
    /// The entries between levels, if there are several factors. Such a matrix never travels.
    #[serde(skip)]
    pub cross: Option<CrossTables>,
}

impl PartialEq for Symmetric {
    fn eq(&self, other: &Self) -> bool {
        self.side == other.side
            && (0..self.side).all(|i| self.upper(i) == other.upper(i))
            && (&self.tail.border, &self.tail.diagonal)
                == (&other.tail.border, &other.tail.diagonal)
    }
}

impl Symmetric {
    pub(crate) fn zeros(side: usize) -> Self {
        Self::with_tail(side, 0)
    }

    /// Zeros, with a square of side `head` and then `levels` coordinates more.
    pub(crate) fn with_tail(head: usize, levels: usize) -> Self {
        let tail =
            Tail { border: vec![0.0; head * levels], diagonal: vec![0.0; levels], cross: None };
        Self { side: head, cells: vec![0.0; head * head], tail }
    }

    /// A matrix that is all tail.
    pub(crate) fn from_diagonal(diagonal: Vec<f64>) -> Self {
        Self { tail: Tail { diagonal, ..Tail::default() }, ..Self::default() }
    }

    /// The same matrix, with which solves are then as accurate as a covariance needs.
    pub(crate) fn for_inference(mut self) -> Self {
        self.tail.cross.iter_mut().for_each(|tables| tables.is_for_step = false);
        self
    }

    pub(crate) fn is_diagonal(&self) -> bool {
        self.side == 0
    }

    /// Each stored entry `(i, j, value)` with `i <= j`, other than those of cross-tables.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let (head, Tail { border, diagonal, .. }) = (self.side, &self.tail);
        let square = (0..head).flat_map(|i| (i..).zip(self.upper(i)).map(move |(j, &x)| (i, j, x)));
        let border =
            border.iter().enumerate().map(move |(at, &x)| (at % head, head + at / head, x));
        square.chain(border).chain((head..).zip(diagonal).map(|(j, &x)| (j, j, x)))
    }

    /// Adds to an entry and its mirror image, unless they are between two levels of the tail.
    pub(crate) fn add_to_entry(&mut self, i: usize, j: usize, value: f64) {
        let (i, j, head) = (i.min(j), i.max(j), self.side);
        if j < head {
            self.cells[i * head + j] += value;
        } else if i < head {
            self.tail.border[(j - head) * head + i] += value;
        } else if i == j {
            self.tail.diagonal[j - head] += value;
        }
    }

    /// Calls `entry(i, j)` for `i <= j`.
    pub(crate) fn from_fn(side: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut matrix = Self::zeros(side);
        for i in 0..side {
            (i..).zip(matrix.upper_mut(i)).for_each(|(j, cell)| *cell = entry(i, j));
        }
        matrix
    }

    pub(crate) fn side(&self) -> usize {
        self.side + self.tail.diagonal.len()
    }

    /// The side of the square.
    pub(crate) fn head(&self) -> usize {
        self.side
    }

    /// An entry of the square.
    #[inline]
    pub(crate) fn get(&self, i: usize, j: usize) -> f64 {
        self.cells[i.min(j) * self.side + i.max(j)]
    }

    pub(crate) fn diagonal(&self) -> Vec<f64> {
        (0..self.side).map(|j| self.get(j, j)).chain(self.tail.diagonal.iter().copied()).collect()
    }

    /// Row `i`, from the diagonal on.
    #[inline(always)]
    pub(crate) fn upper(&self, i: usize) -> &[f64] {
        &self.cells[i * self.side..][i..self.side]
    }

    #[inline(always)]
    pub(crate) fn upper_mut(&mut self, i: usize) -> &mut [f64] {
        &mut self.cells[i * self.side..][i..self.side]
    }

    /// `self += scale * other`.
    pub(crate) fn add(&mut self, scale: f64, other: &Self) {
        for i in 0..self.side {
            add_scaled(scale, other.upper(i), self.upper_mut(i));
        }
        add_scaled(scale, &other.tail.border, &mut self.tail.border);
        add_scaled(scale, &other.tail.diagonal, &mut self.tail.diagonal);
    }

    pub(crate) fn add_diagonal(&mut self, diagonal: &[f64]) {
        diagonal.iter().enumerate().for_each(|(i, value)| self.upper_mut(i)[0] += value);
    }

    /// No entry of a Gram matrix is larger than its diagonal, so that alone is looked at.
    pub(crate) fn is_finite(&self) -> bool {
        self.diagonal().iter().all(|x| x.is_finite())
    }

    pub(crate) fn apply(&self, v: &[f64]) -> Vec<f64> {
        let (mut out, Tail { border, diagonal, cross }) = (vec![0.0; self.side()], &self.tail);
        let ((head, tail), (v_head, v_tail)) = (out.split_at_mut(self.side), v.split_at(self.side));
        dispatch!(|simd| {
            for i in 0..self.side {
                let row = self.upper(i);
                head[i] += dot(simd, row, &v[i..]);
                axpy(simd, v[i], &row[1..], &mut head[i + 1..]);
            }
            for (level, out) in tail.iter_mut().enumerate() {
                let row = &border[level * self.side..][..self.side];
                *out = diagonal[level] * v_tail[level] + dot(simd, row, v_head);
                axpy(simd, v_tail[level], row, head);
            }
        });
        for rows in cross.iter().flat_map(|cross| (0..cross.count()).map(|at| cross.rows(at))) {
            add_product::<1>(rows, v_tail.as_chunks().0, tail.as_chunks_mut().0);
        }
        out
    }

    /// The square.
    pub(crate) fn to_mat(&self) -> Mat<f64> {
        Mat::from_fn(self.side, self.side, |i, j| self.get(i, j))
    }

    /// The eigenvalues in rising order, and the eigenvectors as columns. Their errors are in
    /// proportion to the largest eigenvalue.
    pub(crate) fn eigen(&self) -> Result<(Vec<f64>, Mat<f64>)> {
        if !self.is_finite() {
            return Err(Error::overflow());
        }
        let n = self.side;
        let (mut values, mut vectors) = (faer::diag::Diag::zeros(n), Mat::zeros(n, n));
        let (par, params) = (Par::Seq, Default::default());
        let scratch = self_adjoint_evd_scratch::<f64>(n, ComputeEigenvectors::Yes, par, params);
        let mut scratch = MemBuffer::new(scratch);
        // Above 128 rows faer has an absolute threshold. Dividing by a power of two is exact.
        let scale = self.to_mat().norm_max().max(f64::MIN_POSITIVE).log2().floor().exp2();
        let matrix = Mat::from_fn(n, n, |i, j| self.get(i, j) / scale);
        let stack = MemStack::new(&mut scratch);
        self_adjoint_evd(
            matrix.as_ref(),
            values.as_mut(),
            Some(vectors.as_mut()),
            par,
            stack,
            params,
        )
        .map_err(|_| Error::overflow())?;
        Ok((values.column_vector().iter().map(|value| value * scale).collect(), vectors))
    }

    /// [`Symmetric::eigen`] of a positive definite matrix by Jacobi's rotations. It is far slower,
    /// but each eigenvalue is accurate for its own size, however the diagonal's entries differ
    /// (Demmel and Veselić, "Jacobi's method is more accurate than QR", 1992).
    pub(crate) fn jacobi_eigen(&self, control: &Control) -> Result<(Vec<f64>, Mat<f64>)> {
        let (n, mut a) = (self.side, self.to_mat());
        let mut vectors = Mat::identity(n, n);
        for _ in 0..MAX_SWEEPS {
            let mut is_diagonal = true;
            for (p, q) in (0..n).flat_map(|p| (p + 1..n).map(move |q| (p, q))) {
                let (first, second, cross) = (a[(p, p)], a[(q, q)], a[(q, p)]);
                if cross.abs() <= f64::EPSILON * first.sqrt() * second.sqrt() {
                    continue;
                }
                is_diagonal = false;
                let cotangent = (second - first) / (2.0 * cross); // Of twice the angle.
                let tangent = cotangent.signum() / (cotangent.abs() + cotangent.hypot(1.0));
                let cosine = tangent.hypot(1.0).recip();
                for (x, y) in [a.two_cols_mut(p, q), vectors.two_cols_mut(p, q)] {
                    zip!(x, y).for_each(|unzip!(x, y)| {
                        (*x, *y) = (cosine * (*x - tangent * *y), cosine * (*y + tangent * *x));
                    });
                }
                (a[(p, p)], a[(q, q)]) = (first - tangent * cross, second + tangent * cross);
                (a[(p, q)], a[(q, p)]) = (0.0, 0.0);
                (0..n).for_each(|k| (a[(p, k)], a[(q, k)]) = (a[(k, p)], a[(k, q)]));
                control.poll()?;
            }
            if is_diagonal {
                break;
            }
        }
        let mut order: Vec<usize> = (0..n).collect();
        order.sort_by(|&i, &j| a[(i, i)].total_cmp(&a[(j, j)]));
        let values = order.iter().map(|&i| a[(i, i)]).collect();
        Ok((values, Mat::from_fn(n, n, |i, j| vectors[(i, order[j])])))
    }
}
