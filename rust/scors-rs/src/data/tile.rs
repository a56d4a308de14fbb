//! A few rows, as `f64` and in cache, and the products that every method needs of them.

use std::ops::Range;

use super::{Frame, Matrix};
use crate::Result;
use crate::kernels::dense::{self, Ahead};
use crate::kernels::{Aligned, LANES, Simd, dispatch, sparse, vector};

/// One row of a [`Tile`], the intercept's one included.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Row<'a> {
    Dense(&'a [f64]),
    /// Sorted, distinct indices, and their values.
    Sparse(&'a [u32], &'a [f64]),
}

impl<'a> Row<'a> {
    #[inline(always)]
    pub(crate) fn values(self) -> &'a [f64] {
        let (Self::Dense(values) | Self::Sparse(_, values)) = self;
        values
    }

    /// The column of the value stored at `at`.
    #[inline(always)]
    pub(crate) fn column(self, at: usize) -> usize {
        match self {
            Self::Dense(_) => at,
            Self::Sparse(indices, _) => indices[at] as usize,
        }
    }

    /// The stored values, each with its column.
    #[inline(always)]
    pub(crate) fn entries(self) -> impl Iterator<Item = (usize, f64)> + 'a {
        self.values().iter().enumerate().map(move |(at, &x)| (self.column(at), x))
    }

    #[inline(always)]
    pub(crate) fn dot<S: Simd>(self, simd: S, other: &[f64]) -> f64 {
        match self {
            Self::Dense(values) => vector::dot(simd, values, other),
            Self::Sparse(indices, values) => sparse::dot(simd, indices, values, other),
        }
    }

    /// `sum += scale * self`.
    #[inline(always)]
    pub(crate) fn add_to<S: Simd>(self, simd: S, scale: f64, sum: &mut [f64]) {
        match self {
            Self::Dense(values) => vector::axpy(simd, scale, values, sum),
            Self::Sparse(indices, values) => sparse::axpy(simd, scale, indices, values, sum),
        }
    }
}

/// Scratch space for rows. Vectors passed to its products are padded to [`Tile::stride`].
pub(crate) struct Tile {
    len: usize,
    width: usize,
    intercept: bool,
    sparse: bool,
    cells: Aligned,
    indices: Vec<u32>,
    values: Vec<f64>,
    starts: Vec<usize>,
    pub(super) ahead: Ahead,
}

impl Tile {
    pub(crate) fn new(matrix: &Matrix, frame: &Frame) -> Self {
        Self {
            len: 0,
            width: frame.width(),
            intercept: frame.intercept,
            sparse: matrix.is_sparse(),
            cells: Aligned::default(),
            indices: Vec::new(),
            values: Vec::new(),
            starts: vec![0],
            ahead: Ahead::default(),
        }
    }

    /// How many rows to load at a time, so that they stay in the first-level cache if they can.
    pub(crate) fn capacity(&self) -> usize {
        match self.stride() {
            _ if self.sparse => 128,
            0..=12 => 128,
            13..=40 => 64,
            41..=128 => 32,
            129..=4096 => 16,
            _ => 4,
        }
    }

    /// Cuts `rows` into runs of the tile's capacity.
    pub(crate) fn runs(&self, rows: Range<usize>) -> impl Iterator<Item = Range<usize>> + use<> {
        let (capacity, end) = (self.capacity(), rows.end);
        rows.step_by(capacity).map(move |start| start..end.min(start + capacity))
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(crate) fn stride(&self) -> usize {
        self.width.next_multiple_of(LANES)
    }

    /// Replaces the tile's rows by those of `runs`. Scattered runs are prefetched together.
    pub(crate) fn load(&mut self, x: &Matrix, frame: &Frame, runs: &[Range<usize>]) -> Result<()> {
        self.len = 0;
        self.indices.clear();
        self.values.clear();
        self.starts.truncate(1);
        self.ahead = Ahead::default();
        x.storage().load(runs, frame, self)
    }

    pub(crate) fn load_range(
        &mut self,
        x: &Matrix,
        frame: &Frame,
        run: Range<usize>,
    ) -> Result<()> {
        self.load(x, frame, std::slice::from_ref(&run))
    }

    /// Makes room for `count` dense rows, whose intercept and padding are already in place.
    #[inline(always)]
    pub(super) fn append_dense(&mut self, count: usize) -> &mut [f64] {
        let (stride, ready) = (self.stride(), self.cells.len());
        let cells = self.len * stride..(self.len + count) * stride;
        self.len += count;
        if cells.end > ready {
            self.cells.grow(cells.end);
            let leading = f64::from(u8::from(self.intercept));
            self.cells[ready..].iter_mut().step_by(stride).for_each(|cell| *cell = leading);
        }
        &mut self.cells[cells]
    }

    #[inline(always)]
    pub(super) fn append_sparse(
        &mut self,
        indices: impl Iterator<Item = u32>,
        values: impl Iterator<Item = f64>,
    ) {
        if self.intercept {
            self.indices.push(0);
            self.values.push(1.0);
        }
        self.indices.extend(indices);
        self.values.extend(values);
        self.starts.push(self.indices.len());
        self.len += 1;
    }

    /// Row `i`, without padding.
    #[inline(always)]
    pub(crate) fn row(&self, i: usize) -> Row<'_> {
        match self.padded_row(i) {
            Row::Dense(values) => Row::Dense(&values[..self.width]),
            sparse => sparse,
        }
    }

    /// Row `i`; a dense one is aligned and has whole vectors only.
    #[inline(always)]
    pub(crate) fn padded_row(&self, i: usize) -> Row<'_> {
        if self.sparse {
            let span = self.starts[i]..self.starts[i + 1];
            Row::Sparse(&self.indices[span.clone()], &self.values[span])
        } else {
            Row::Dense(&self.cells[i * self.stride()..][..self.stride()])
        }
    }

    /// `out[k * len + i] = row(i) · vectors[k]`.
    pub(crate) fn margins(&mut self, vectors: &[f64], out: &mut [f64]) {
        let (len, stride) = (self.len, self.stride());
        if self.sparse {
            dispatch!(|simd| for (k, vector) in vectors.chunks_exact(stride).enumerate() {
                for (i, out) in out[k * len..][..len].iter_mut().enumerate() {
                    *out = self.padded_row(i).dot(simd, vector);
                }
            });
        } else {
            let (rows, ahead) = (&self.cells[..len * stride], &mut self.ahead);
            dispatch!(|simd| dense::margins(simd, rows, stride, vectors, out, ahead));
        }
    }

    /// `sums[k] += Σᵢ scales[k * len + i] * row(i)`.
    pub(crate) fn accumulate(&mut self, scales: &[f64], sums: &mut [f64]) {
        let (len, stride) = (self.len, self.stride());
        for (scales, sum) in scales.chunks_exact(len).zip(sums.chunks_exact_mut(stride)) {
            if self.sparse {
                dispatch!(|simd| for (i, &scale) in scales.iter().enumerate() {
                    self.padded_row(i).add_to(simd, scale, sum);
                });
            } else {
                let (rows, ahead) = (&self.cells[..len * stride], &mut self.ahead);
                dispatch!(|simd| dense::accumulate(simd, rows, scales, sum, ahead));
            }
        }
    }

    /// [`Tile::accumulate`] with every value squared.
    pub(crate) fn accumulate_squares(&self, scales: &[f64], sums: &mut [f64]) {
        let (len, stride) = (self.len, self.stride());
        for (scales, sum) in scales.chunks_exact(len).zip(sums.chunks_exact_mut(stride)) {
            if self.sparse {
                for (i, &scale) in scales.iter().enumerate() {
                    self.row(i).entries().for_each(|(j, x)| sum[j] += scale * x * x);
                }
            } else {
                let rows = &self.cells[..len * stride];
                dispatch!(|simd| dense::accumulate_squares(simd, rows, scales, sum));
            }
        }
    }
}
