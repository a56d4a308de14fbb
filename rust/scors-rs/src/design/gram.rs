//! Sums of weighted outer products of rows: Hessians, and the covariance of the gradient.

use super::standardisation::Standardisation;
use crate::kernels::dense::{self, Panel};
use crate::kernels::{Aligned, LANES, Simd, dispatch, gram, sparse};
use crate::linalg::Symmetric;

/// Values that wait for one update: as many as stay in the first-level cache if rows are short,
/// else this many rows, but no more values in all than the third number.
const WAITING: (usize, usize, usize) = (2560, 256, 1 << 20);

/// A row of a tile that enters the Gram matrix of a pair of classes, which is 0 with one output.
#[derive(Clone, Copy)]
pub(crate) struct Pick {
    pub row: usize,
    pub pair: usize,
    pub weight: f64,
}

/// Σ weight · row rowᵀ. Dense rows wait, scaled by √|weight|, for one rank-k update.
#[derive(Clone, Default)]
struct Gram {
    sum: Aligned,
    /// Rows of positive and of negative weight, and how many values each holds.
    waiting: [(Aligned, usize); 2],
}

/// The sum of `M ⊗ row rowᵀ` over rows, where `M` is a number, or for softmax a symmetric matrix
/// whose rows add up to zero. Such a matrix is Σ m (eₖ − eₗ)(eₖ − eₗ)ᵀ over pairs of classes, so
/// there is one Gram matrix for each pair, and a row costs only the pairs that it is added to.
pub(crate) struct GramSum {
    width: usize,
    stride: usize,
    outputs: usize,
    /// Whether rows have a leading one, which a dense row's first slot stands for.
    intercept: bool,
    roots: Vec<f64>,
    /// Values that may wait in one Gram matrix.
    batch: usize,
    grams: Vec<Gram>,
}

impl GramSum {
    pub(crate) fn new(width: usize, outputs: usize) -> Self {
        let pairs = (outputs * (outputs - 1) / 2).max(1);
        let stride = width.next_multiple_of(LANES);
        let rows = if stride <= gram::DIRECT_LIMIT { WAITING.0 / stride } else { WAITING.1 };
        let rows = rows.min(WAITING.2 / (pairs * stride)).max(LANES);
        let grams = vec![Gram::default(); pairs];
        Self {
            width,
            stride,
            outputs,
            intercept: false,
            roots: Vec::new(),
            batch: rows * stride,
            grams,
        }
    }

    /// For the padded rows of tiles in these coordinates.
    pub(crate) fn of_tiles(standardisation: &Standardisation, outputs: usize) -> Self {
        Self { intercept: standardisation.intercept, ..Self::new(standardisation.width(), outputs) }
    }

    /// Adds dense rows to a sum with one output. `scale(from, roots, out)` writes the rows from
    /// `from` on, each times its root, over `out`. No weight is negative.
    pub(super) fn add_scaled_rows(
        &mut self,
        weights: &[f64],
        scale: impl Fn(usize, &[f64], &mut [f64]),
    ) {
        let (gram, stride, n) = (&mut self.grams[0], self.stride, weights.len());
        self.roots.resize(n, 0.0);
        dispatch!(|_simd| self
            .roots
            .iter_mut()
            .zip(weights)
            .for_each(|(root, w)| *root = w.sqrt()));
        gram.sum.grow(stride * stride);
        let mut done = 0;
        while done < n {
            let (rows, filled) = &mut gram.waiting[0];
            let count = (n - done).min((self.batch - *filled) / stride);
            rows.grow(*filled + count * stride);
            let out = &mut rows[*filled..][..count * stride];
            scale(done, &self.roots, out);
            if self.intercept {
                out.iter_mut()
                    .step_by(stride)
                    .zip(&self.roots[done..])
                    .for_each(|(out, &root)| *out = root);
            }
            (done, *filled) = (done + count, *filled + count * stride);
            if *filled == self.batch {
                gram.flush(stride);
            }
        }
    }

    /// The index of the pair of classes `l < k`.
    #[inline(always)]
    pub(crate) fn pair(k: usize, l: usize) -> usize {
        k * (k - 1) / 2 + l
    }

    /// Adds a padded dense row to a pair.
    #[inline(always)]
    pub(crate) fn add_dense<S: Simd>(&mut self, simd: S, pair: usize, row: &[f64], weight: f64) {
        if weight == 0.0 {
            return;
        }
        let (gram, stride) = (&mut self.grams[pair], self.stride);
        gram.sum.grow(stride * stride);
        let (rows, filled) = &mut gram.waiting[usize::from(weight < 0.0)];
        rows.grow(*filled + stride);
        let (root, out) = (weight.abs().sqrt(), &mut rows[*filled..][..stride]);
        dense::scale_rows(simd, Panel::new(row, 1, stride, stride), 0, &[root], out);
        if self.intercept {
            out[0] = root;
        }
        *filled += stride;
        if *filled == self.batch {
            gram.flush(stride);
        }
    }

    /// Adds a sparse row, without its intercept and with indices that count from `origin`.
    #[inline(always)]
    pub(super) fn add_sparse<S: Simd>(
        &mut self,
        simd: S,
        pair: usize,
        row: (&[u32], &[f64]),
        origin: usize,
        weight: f64,
    ) {
        if weight == 0.0 {
            return;
        }
        let (sum, stride) = (&mut self.grams[pair].sum, self.stride);
        sum.grow(stride * stride);
        if self.intercept {
            sum[0] += weight;
            sparse::axpy(simd, weight, row.0, row.1, &mut sum[origin..]);
        }
        sparse::rank_one(
            simd,
            weight,
            row,
            &mut sum[origin * (stride + 1)..],
            (stride - origin, stride),
        );
    }

    pub(crate) fn finish(mut self) -> Symmetric {
        let Self { width, stride, outputs, .. } = self;
        self.grams.iter_mut().for_each(|gram| gram.flush(stride));
        let mut out = Symmetric::zeros(width * outputs);
        let add_block = |out: &mut Symmetric, k: usize, sum: &[f64]| {
            for (i, row) in sum.chunks_exact(stride).enumerate().take(width) {
                let cells = out.upper_mut(k * width + i).iter_mut();
                cells.zip(&row[i..width]).for_each(|(cell, x)| *cell += x);
            }
        };
        if outputs == 1 {
            add_block(&mut out, 0, &self.grams[0].sum);
        }
        for (k, l) in (1..outputs).flat_map(|k| (0..k).map(move |l| (k, l))) {
            let sum = &*self.grams[Self::pair(k, l)].sum;
            add_block(&mut out, k, sum);
            add_block(&mut out, l, sum);
            for i in (0..width).filter(|_| !sum.is_empty()) {
                let cells = &mut out.upper_mut(l * width + i)[(k - l) * width - i..][..width];
                for (j, cell) in cells.iter_mut().enumerate() {
                    *cell = -sum[i.min(j) * stride + i.max(j)];
                }
            }
        }
        out
    }
}

impl Gram {
    fn flush(&mut self, stride: usize) {
        for ((rows, filled), sign) in self.waiting.iter_mut().zip([1.0, -1.0]) {
            let (rows, sum) = (&rows[..std::mem::take(filled)], &mut *self.sum);
            if !rows.is_empty() {
                dispatch!(|simd| gram::rank_k(simd, sign, rows, stride, sum));
            }
        }
    }
}
