//! What is asked of a few rows (X·w, Xᵀv, XᵀWX and columns), and the answers for dense and sparse.
//!
//! No product relies on a stored intercept, or on the padding of a dense row. So rows can be read
//! in `X` itself, where those slots hold their neighbours' values, and round exactly as a copy
//! would.

use std::ops::{Deref, Range};

use super::gram::{GramSum, Pick, ScaledRows};
use super::row::Row;
use crate::kernels::dense::{self, Ahead, Panel};
use crate::kernels::{Aligned, dispatch, sparse};

/// Vectors laid out for [`Products::multiply`].
pub(crate) struct Vectors {
    pub(super) padded: Aligned,
    /// The intercepts, which are zero in `padded`.
    pub(super) bias: Vec<f64>,
}

impl Vectors {
    pub(crate) fn count(&self) -> usize {
        self.bias.len()
    }

    /// Each vector with its intercept.
    pub(super) fn each(&self) -> impl Iterator<Item = (&[f64], f64)> + Clone {
        self.padded.chunks_exact(self.padded.len() / self.count()).zip(self.bias.iter().copied())
    }
}

/// Columns on their way out of the rows.
pub(super) struct Extract<'a> {
    pub wanted: &'a [usize],
    /// For sparse rows, each column's place in `wanted`, or `u32::MAX`.
    pub place: &'a [u32],
    /// The values of the first wanted columns, which are the dense ones.
    pub dense: Vec<Vec<f64>>,
    /// The place, row and value of each sparse entry.
    pub entries: Vec<(u32, u32, f64)>,
}

/// Sums are indexed by column, with the intercept's first; what is added there has no meaning.
/// `ahead` is memory to fetch on the side.
pub(super) trait Products {
    /// `out[k * len + i] = row(i) · vectors[k]`.
    fn multiply(&self, vectors: &Vectors, out: &mut [f64], ahead: &mut Ahead);

    /// `sum += Σ scales[i] * row(i)`.
    fn accumulate(&self, scales: &[f64], sum: &mut [f64], ahead: &mut Ahead);

    /// [`Products::accumulate`] for several runs of `scales`, and as many `sums` of this `stride`.
    fn accumulate_each(
        &self,
        scales: &[f64],
        (sums, stride): (&mut [f64], usize),
        ahead: &mut Ahead,
    ) {
        let runs = scales.chunks_exact(scales.len() / (sums.len() / stride));
        runs.zip(sums.chunks_exact_mut(stride))
            .for_each(|(run, sum)| self.accumulate(run, sum, ahead));
    }

    /// [`Products::accumulate`] for as many of the first runs of `scales` as are faster together,
    /// which it counts. Their `sums` begin `stride` apart.
    fn accumulate_several(&self, _scales: &[f64], _sums: &mut [f64], _stride: usize) -> usize {
        0
    }

    /// [`Products::accumulate`] with every value squared.
    fn accumulate_squares(&self, scales: &[f64], sum: &mut [f64]);

    /// Adds the outer products of some rows, in order. `levels` are the columns of the factors
    /// that stand beside dense rows, factor after factor.
    fn add_picks(&self, picks: &[Pick], levels: &[u32], sum: &mut GramSum);

    /// Adds every row's outer product to a sum with one output. No weight is negative.
    fn add_all(&self, weights: &[f64], levels: &[u32], sum: &mut GramSum) {
        let picks = weights.iter().enumerate().map(|(row, &weight)| Pick { row, pair: 0, weight });
        self.add_picks(&picks.collect::<Vec<_>>(), levels, sum);
    }

    /// Appends these rows' part of some columns. The first of them is row `first` of `X`.
    fn extract(&self, first: usize, out: &mut Extract);
}

/// `len` rows of `stride` values, which begin `pitch` apart.
pub(super) struct DenseRows<Cells> {
    pub cells: Cells,
    pub len: usize,
    pub pitch: usize,
    pub stride: usize,
}

impl<Cells: Deref<Target = [f64]>> DenseRows<Cells> {
    fn panel(&self) -> Panel<'_> {
        Panel::new(&self.cells, self.len, self.pitch, self.stride)
    }
}

impl<Cells: Deref<Target = [f64]>> Products for DenseRows<Cells> {
    fn multiply(&self, vectors: &Vectors, out: &mut [f64], ahead: &mut Ahead) {
        dispatch!(|simd| dense::multiply(
            simd,
            self.panel(),
            &vectors.padded,
            &vectors.bias,
            out,
            ahead
        ));
    }

    fn accumulate(&self, scales: &[f64], sum: &mut [f64], ahead: &mut Ahead) {
        dispatch!(|simd| dense::accumulate(simd, self.panel(), scales, sum, ahead));
    }

    fn accumulate_each(
        &self,
        scales: &[f64],
        (sums, stride): (&mut [f64], usize),
        ahead: &mut Ahead,
    ) {
        let panel = self.panel();
        match scales.len() / self.len {
            3 if stride == self.stride => {
                dispatch!(|simd| dense::accumulate_group::<_, 3>(simd, panel, scales, sums, ahead));
            }
            4 if stride == self.stride => {
                dispatch!(|simd| dense::accumulate_group::<_, 4>(simd, panel, scales, sums, ahead));
            }
            _ => {
                let runs = scales.chunks_exact(self.len).zip(sums.chunks_exact_mut(stride));
                runs.for_each(|(run, sum)| self.accumulate(run, sum, ahead));
            }
        }
    }

    fn accumulate_squares(&self, scales: &[f64], sum: &mut [f64]) {
        dispatch!(|simd| dense::accumulate_squares(simd, self.panel(), scales, sum));
    }

    fn add_picks(&self, picks: &[Pick], levels: &[u32], sum: &mut GramSum) {
        sum.add_picked_rows(self, picks, levels);
    }

    fn add_all(&self, weights: &[f64], levels: &[u32], sum: &mut GramSum) {
        sum.add_rows(self, weights, levels);
    }

    fn extract(&self, _: usize, out: &mut Extract) {
        for (column, &j) in out.dense.iter_mut().zip(out.wanted) {
            column.extend(self.cells[j..].iter().step_by(self.pitch).take(self.len));
        }
    }
}

impl<Cells: Deref<Target = [f64]>> ScaledRows for DenseRows<Cells> {
    fn scale_rows(&self, from: usize, roots: &[f64], out: &mut [f64]) {
        dispatch!(|simd| dense::scale_rows(simd, self.panel(), from, roots, out));
    }
}

/// Rows of sorted, distinct indices. Their products leave out the first `skipped` entries of each,
/// which are the intercept's, and count the indices from `origin`.
pub(super) struct SparseRows<Indices, Values> {
    pub indices: Indices,
    pub values: Values,
    pub spans: Vec<Range<usize>>,
    pub skipped: usize,
    pub origin: usize,
}

impl<I: Deref<Target = [u32]>, V: Deref<Target = [f64]>> SparseRows<I, V> {
    #[inline(always)]
    fn entries(&self, i: usize) -> (&[u32], &[f64]) {
        let span = self.spans[i].start + self.skipped..self.spans[i].end;
        (&self.indices[span.clone()], &self.values[span])
    }

    #[inline(always)]
    pub(super) fn row(&self, i: usize) -> Row<'_> {
        Row::Sparse(&self.indices[self.spans[i].clone()], &self.values[self.spans[i].clone()])
    }
}

impl<I: Deref<Target = [u32]>, V: Deref<Target = [f64]>> Products for SparseRows<I, V> {
    fn multiply(&self, vectors: &Vectors, out: &mut [f64], _: &mut Ahead) {
        dispatch!(|simd| for ((vector, bias), out) in
            vectors.each().zip(out.chunks_exact_mut(self.spans.len()))
        {
            for (i, out) in out.iter_mut().enumerate() {
                let (indices, values) = self.entries(i);
                *out = sparse::dot(simd, indices, values, &vector[self.origin..]) + bias;
            }
        });
    }

    fn accumulate(&self, scales: &[f64], sum: &mut [f64], _: &mut Ahead) {
        dispatch!(|simd| for (i, &scale) in scales.iter().enumerate() {
            let (indices, values) = self.entries(i);
            sparse::axpy(simd, scale, indices, values, &mut sum[self.origin..]);
        });
    }

    fn accumulate_squares(&self, scales: &[f64], sum: &mut [f64]) {
        dispatch!(|simd| for (i, &scale) in scales.iter().enumerate() {
            let (indices, values) = self.entries(i);
            sparse::add_squares(simd, scale, indices, values, &mut sum[self.origin..]);
        });
    }

    fn add_picks(&self, picks: &[Pick], _: &[u32], sum: &mut GramSum) {
        dispatch!(|simd| for pick in picks {
            sum.add_sparse(simd, pick.pair, self.entries(pick.row), self.origin, pick.weight);
        });
    }

    fn extract(&self, first: usize, out: &mut Extract) {
        let (place, mut kept) = (&out.place[self.origin..], out.entries.len());
        for i in 0..self.spans.len() {
            // Every entry is written, and the next overwrites one that is not wanted: a branch
            // here could not be predicted.
            let (indices, values) = self.entries(i);
            out.entries.resize(out.entries.len().max(kept + indices.len()), (0, 0, 0.0));
            for (&j, &x) in indices.iter().zip(values) {
                out.entries[kept] = (place[j as usize], (first + i) as u32, x);
                kept += usize::from(place[j as usize] != u32::MAX);
            }
        }
        out.entries.truncate(kept);
    }
}
