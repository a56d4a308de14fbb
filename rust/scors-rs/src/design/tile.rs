//! A few rows, as `f64` and in cache, and the products that every method needs of them.

use std::ops::Range;

use super::{Matrix, Standardisation};
use crate::error::Result;
use crate::kernels::dense::{self, Ahead, Panel};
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

    /// [`Row::dot`] with a weight for each column.
    #[inline(always)]
    pub(crate) fn weighted_dot<S: Simd>(self, simd: S, weights: &[f64], other: &[f64]) -> f64 {
        match self {
            Self::Dense(values) => vector::weighted_dot(simd, values, weights, other),
            Self::Sparse(indices, values) => {
                sparse::weighted_dot(simd, indices, values, weights, other)
            }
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

/// Vectors laid out for a tile's products.
pub(crate) struct Vectors {
    padded: Aligned,
    /// The intercepts, which are zero in `padded`.
    bias: Vec<f64>,
}

impl Vectors {
    pub(crate) fn count(&self) -> usize {
        self.bias.len()
    }
}

/// Scratch space for rows. Sums that its products add to are padded to [`Tile::stride`].
///
/// The products never rely on the value in a dense row's intercept slot or padding. So a tile that
/// is only multiplied can be a window on `X` itself, where those slots hold the neighbouring rows'
/// values, and rounds exactly as a copy would. They leave out a sparse row's intercept likewise.
pub(crate) struct Tile<'a> {
    /// All of `X`, if rows may be read in place, and where the window begins if they are.
    whole: Option<&'a [f64]>,
    window: Option<usize>,
    /// All of a sparse `X`, if rows are read in place.
    compressed: Option<(&'a [u32], &'a [f64])>,
    len: usize,
    width: usize,
    intercept: bool,
    sparse: bool,
    cells: Aligned,
    indices: Vec<u32>,
    values: Vec<f64>,
    spans: Vec<Range<usize>>,
    ahead: Ahead,
    /// Whether a load fetches scattered rows together first; not if its user has done so.
    pub prefetches: bool,
}

impl<'a> Tile<'a> {
    pub(crate) fn new(matrix: &Matrix, standardisation: &Standardisation) -> Self {
        Self {
            whole: None,
            window: None,
            compressed: None,
            len: 0,
            width: standardisation.width(),
            intercept: standardisation.intercept,
            sparse: matrix.is_sparse(),
            cells: Aligned::default(),
            indices: Vec::new(),
            values: Vec::new(),
            spans: Vec::new(),
            ahead: Ahead::default(),
            prefetches: true,
        }
    }

    /// A tile that avoids the copy where it can, and on which [`Tile::row`] must not be called.
    pub(crate) fn in_place(matrix: &'a Matrix, standardisation: &Standardisation) -> Self {
        let storage = Some(matrix.storage()).filter(|_| standardisation.is_identity());
        let (whole, compressed) =
            (storage.and_then(|s| s.row_major()), storage.and_then(|s| s.compressed()));
        Self { whole, compressed, ..Self::new(matrix, standardisation) }
    }

    /// Lays out vectors of the tile's width, given one after another.
    pub(crate) fn vectors(&self, values: &[f64]) -> Vectors {
        let mut padded = Aligned::padded(values, self.width);
        let firsts = padded.iter_mut().step_by(self.stride());
        let bias =
            firsts.map(|first| if self.intercept { std::mem::take(first) } else { 0.0 }).collect();
        Vectors { padded, bias }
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
    pub(crate) fn load(
        &mut self,
        x: &Matrix,
        standardisation: &Standardisation,
        runs: &[Range<usize>],
    ) -> Result<()> {
        self.len = 0;
        self.indices.clear();
        self.values.clear();
        self.spans.clear();
        self.ahead = Ahead::default();
        self.window = None;
        if self.compressed.is_some() {
            runs.iter().for_each(|run| x.storage().spans(run.clone(), &mut self.spans));
            self.len = self.spans.len();
            return Ok(());
        }
        if let (Some(whole), [run]) = (self.whole, runs) {
            let start = (run.start * standardisation.columns).checked_sub(standardisation.first());
            let fits = |start: &usize| {
                start + run.len() * standardisation.columns + self.stride() <= whole.len()
            };
            self.window = start.filter(fits);
        }
        match self.window {
            Some(_) => self.len = runs[0].len(),
            None => x.storage().load(runs, standardisation, self)?,
        }
        Ok(())
    }

    /// Says which rows come next, so that the products fetch them on the side.
    pub(crate) fn expect(&mut self, x: &Matrix, run: Range<usize>) {
        self.ahead = x.extent(run);
    }

    /// The rows, if they are dense.
    #[inline(always)]
    pub(crate) fn panel(&self) -> Option<Panel<'_>> {
        let (stride, columns) = (self.stride(), self.width - usize::from(self.intercept));
        match self.whole.zip(self.window) {
            _ if self.sparse => None,
            Some((whole, start)) => Some(Panel::new(&whole[start..], self.len, columns, stride)),
            None => Some(Panel::new(&self.cells, self.len, stride, stride)),
        }
    }

    pub(crate) fn load_range(
        &mut self,
        x: &Matrix,
        standardisation: &Standardisation,
        run: Range<usize>,
    ) -> Result<()> {
        self.load(x, standardisation, std::slice::from_ref(&run))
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
        let start = self.indices.len();
        if self.intercept {
            self.indices.push(0);
            self.values.push(1.0);
        }
        self.indices.extend(indices);
        self.values.extend(values);
        self.spans.push(start..self.indices.len());
        self.len += 1;
    }

    #[inline(always)]
    pub(crate) fn row(&self, i: usize) -> Row<'_> {
        if self.sparse {
            let span = self.spans[i].clone();
            Row::Sparse(&self.indices[span.clone()], &self.values[span])
        } else {
            Row::Dense(&self.cells[i * self.stride()..][..self.width])
        }
    }

    /// Row `i` as the products see it. A dense one has whole vectors, and arbitrary spare slots. A
    /// sparse one has no intercept, and its indices count from [`Tile::origin`].
    #[inline(always)]
    pub(crate) fn bare_row(&self, i: usize) -> Row<'_> {
        if let Some(panel) = self.panel() {
            return Row::Dense(panel.row(i));
        }
        let (indices, values) = self.bare_entries(i);
        Row::Sparse(indices, values)
    }

    #[inline(always)]
    fn bare_entries(&self, i: usize) -> (&[u32], &[f64]) {
        let (indices, values) = self.compressed.unwrap_or((&self.indices, &self.values));
        let skipped = usize::from(self.intercept && self.compressed.is_none());
        let span = self.spans[i].start + skipped..self.spans[i].end;
        (&indices[span.clone()], &values[span])
    }

    #[inline(always)]
    pub(crate) fn origin(&self) -> usize {
        usize::from(self.intercept && self.compressed.is_some())
    }

    /// `out[k * len + i] = row(i) · vectors[k]`.
    pub(crate) fn multiply(&mut self, vectors: &Vectors, out: &mut [f64]) {
        let (len, mut ahead) = (self.len, self.ahead);
        match self.panel() {
            Some(rows) => dispatch!(|simd| dense::multiply(
                simd,
                rows,
                &vectors.padded,
                &vectors.bias,
                out,
                &mut ahead
            )),
            None => dispatch!(|simd| for (k, vector) in
                vectors.padded.chunks_exact(self.stride()).enumerate()
            {
                let (vector, bias) = (&vector[self.origin()..], vectors.bias[k]);
                for (i, out) in out[k * len..][..len].iter_mut().enumerate() {
                    let (indices, values) = self.bare_entries(i);
                    *out = sparse::dot(simd, indices, values, vector) + bias;
                }
            }),
        }
        self.ahead = ahead;
    }

    /// `sums[k] += Σᵢ scales[k * len + i] * row(i)`.
    pub(crate) fn accumulate(&mut self, scales: &[f64], sums: &mut [f64]) {
        let mut ahead = self.ahead;
        self.for_each_sum(scales, sums, |scales, sum| match self.panel() {
            Some(rows) => dispatch!(|simd| dense::accumulate(simd, rows, scales, sum, &mut ahead)),
            None => dispatch!(|simd| for (i, &scale) in scales.iter().enumerate() {
                let (indices, values) = self.bare_entries(i);
                sparse::axpy(simd, scale, indices, values, sum);
            }),
        });
        self.ahead = ahead;
    }

    /// [`Tile::accumulate`] with every value squared.
    pub(crate) fn accumulate_squares(&self, scales: &[f64], sums: &mut [f64]) {
        self.for_each_sum(scales, sums, |scales, sum| match self.panel() {
            Some(rows) => dispatch!(|simd| dense::accumulate_squares(simd, rows, scales, sum)),
            None => dispatch!(|simd| for (i, &scale) in scales.iter().enumerate() {
                let (indices, values) = self.bare_entries(i);
                sparse::add_squares(simd, scale, indices, values, sum);
            }),
        });
    }

    /// Calls `add` for each output, and then puts the intercept's sum right.
    fn for_each_sum(
        &self,
        scales: &[f64],
        sums: &mut [f64],
        mut add: impl FnMut(&[f64], &mut [f64]),
    ) {
        for (scales, sum) in scales.chunks_exact(self.len).zip(sums.chunks_exact_mut(self.stride()))
        {
            let first = sum[0];
            add(scales, &mut sum[self.origin()..]);
            if self.intercept {
                sum[0] = first + vector::total(scales);
            }
        }
    }
}
