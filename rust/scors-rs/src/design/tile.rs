//! A few rows of a matrix, in cache, and the products that every method needs of them.

use std::ops::Range;

use super::block::Window;
use super::copied::Copied;
use super::gram::{GramSum, Pick};
use super::matrix::Matrix;
use super::products::{Products, Vectors};
use super::row::Row;
use super::standardisation::Standardisation;
use crate::error::Result;
use crate::kernels::dense::{Ahead, GROUP};
use crate::kernels::{Aligned, vector};

/// Sums that its products add to are padded to [`Tile::stride`].
pub(crate) struct Tile<'a> {
    copied: Copied,
    window: Option<Box<dyn Window + 'a>>,
    /// Whether the rows are in the window, and not in the copy.
    is_in_place: bool,
    len: usize,
    capacity: usize,
    ahead: Ahead,
}

impl<'a> Tile<'a> {
    /// A tile that copies its rows, so that they can be read one by one.
    pub(crate) fn new(matrix: &Matrix, map: &Standardisation) -> Self {
        Self::of_width(matrix, map, map.width())
    }

    /// A tile of the numeric columns alone, which may be `in_place`.
    pub(super) fn numeric(matrix: &'a Matrix, map: &'a Standardisation, in_place: bool) -> Self {
        let window = in_place.then(|| matrix.block().window(map)).flatten();
        Self { window, ..Self::of_width(matrix, map, map.first() + matrix.ncols()) }
    }

    fn of_width(matrix: &Matrix, map: &Standardisation, width: usize) -> Self {
        let copied = Copied::new(map, width, matrix.is_sparse());
        // As many rows as stay in the first-level cache, if there are enough of them to be worth
        // it.
        let capacity = match copied.dense.stride {
            _ if matrix.is_sparse() => 128,
            0..=12 => 128,
            13..=40 => 64,
            41..=128 => 32,
            129..=4096 => 16,
            _ => 4,
        };
        Self { copied, window: None, is_in_place: false, len: 0, capacity, ahead: Ahead::default() }
    }

    /// A tile that avoids the copy where it can, and on which [`Tile::row`] must not be called.
    pub(crate) fn in_place(matrix: &'a Matrix, map: &'a Standardisation) -> Self {
        let (tile, window) = (Self::new(matrix, map), matrix.block().window(map));
        Self {
            capacity: window.as_ref().and_then(|w| w.capacity()).unwrap_or(tile.capacity),
            window,
            ..tile
        }
    }

    /// For a user that fetches its rows from memory itself, ahead of loading them.
    pub(crate) fn without_prefetching(mut self) -> Self {
        self.copied.prefetches = false;
        self
    }

    /// Lays out vectors of the tile's width, given one after another.
    pub(crate) fn vectors(&self, values: &[f64]) -> Vectors {
        let mut padded = Aligned::padded(values, self.copied.width);
        let take =
            |first: &mut f64| if self.copied.intercept { std::mem::take(first) } else { 0.0 };
        Vectors { bias: padded.iter_mut().step_by(self.stride()).map(take).collect(), padded }
    }

    /// How many rows to load at a time.
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Cuts `rows` into runs of the tile's capacity.
    pub(crate) fn runs(&self, rows: Range<usize>) -> impl Iterator<Item = Range<usize>> + use<> {
        let (capacity, end) = (self.capacity, rows.end);
        rows.step_by(capacity).map(move |start| start..end.min(start + capacity))
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(crate) fn stride(&self) -> usize {
        self.copied.dense.stride
    }

    /// Replaces the tile's rows by those of `runs`.
    pub(crate) fn load(
        &mut self,
        x: &Matrix,
        map: &Standardisation,
        runs: &[Range<usize>],
    ) -> Result<()> {
        (self.len, self.ahead) = (runs.iter().map(Range::len).sum(), Ahead::default());
        self.is_in_place = self.window.as_mut().map_or(Ok(false), |window| window.select(runs))?;
        if self.is_in_place {
            return Ok(());
        }
        self.copied.clear();
        x.block().copy(runs, map, &mut self.copied)
    }

    pub(crate) fn load_range(
        &mut self,
        x: &Matrix,
        map: &Standardisation,
        run: Range<usize>,
    ) -> Result<()> {
        self.load(x, map, std::slice::from_ref(&run))
    }

    /// Says which rows come next, so that the products fetch them on the side.
    pub(crate) fn expect(&mut self, x: &Matrix, run: Range<usize>) {
        self.ahead = x.extent(run.clone());
        self.window.iter_mut().for_each(|window| window.expect(run.clone()));
    }

    #[inline(always)]
    pub(crate) fn row(&self, i: usize) -> Row<'_> {
        self.copied.row(i)
    }

    pub(super) fn products(&self) -> &dyn Products {
        self.window
            .as_ref()
            .filter(|_| self.is_in_place)
            .map_or(self.copied.products(), |w| w.products())
    }

    /// `out[k * len + i] = row(i) · vectors[k]`.
    pub(crate) fn multiply(&mut self, vectors: &Vectors, out: &mut [f64]) {
        let mut ahead = self.ahead;
        self.products().multiply(vectors, out, &mut ahead);
        self.ahead = ahead;
    }

    /// `sums[k] += Σᵢ scales[k * len + i] * row(i)`.
    pub(crate) fn accumulate(&mut self, scales: &[f64], sums: &mut [f64]) {
        let (mut ahead, stride) = (self.ahead, self.stride());
        for (scales, sums) in scales.chunks(GROUP * self.len).zip(sums.chunks_mut(GROUP * stride)) {
            self.keeping_intercepts(scales, sums, |sums| {
                self.products().accumulate_each(scales, (sums, stride), &mut ahead)
            });
        }
        self.ahead = ahead;
    }

    /// [`Tile::accumulate`] for many runs of `scales`. It is faster, but may
    /// round differently for each kind of storage.
    pub(super) fn accumulate_many(&mut self, scales: &[f64], sums: &mut [f64]) {
        let (stride, products) = (self.stride(), self.products());
        let done = if self.copied.intercept {
            0
        } else {
            products.accumulate_several(scales, sums, stride)
        };
        self.accumulate(&scales[done * self.len..], &mut sums[done * stride..]);
    }

    /// [`Tile::accumulate`] with every value squared.
    pub(crate) fn accumulate_squares(&self, scales: &[f64], sums: &mut [f64]) {
        for (scales, sum) in scales.chunks_exact(self.len).zip(sums.chunks_exact_mut(self.stride()))
        {
            self.keeping_intercepts(scales, sum, |sum| {
                self.products().accumulate_squares(scales, sum)
            });
        }
    }

    /// Calls `add` on at most [`GROUP`] sums, and then puts their intercepts' entries right.
    fn keeping_intercepts(&self, scales: &[f64], sums: &mut [f64], add: impl FnOnce(&mut [f64])) {
        let (stride, count) = (self.stride(), scales.len() / self.len);
        let before: [f64; GROUP] =
            std::array::from_fn(|k| sums.get(k * stride).copied().unwrap_or(0.0));
        add(&mut sums[..count * stride]);
        for (k, scales) in
            scales.chunks_exact(self.len).enumerate().filter(|_| self.copied.intercept)
        {
            sums[k * stride] = before[k] + vector::total(scales);
        }
    }

    /// Adds the outer products of some rows.
    pub(crate) fn add_picks(&self, picks: &[Pick], sum: &mut GramSum) {
        if !picks.is_empty() {
            self.products().add_picks(picks, &[], sum);
        }
    }

    /// Adds every row's outer product to a sum with one output. No weight may be negative.
    pub(crate) fn add_all(&self, weights: &[f64], sum: &mut GramSum) {
        self.products().add_all(weights, &[], sum);
    }
}
