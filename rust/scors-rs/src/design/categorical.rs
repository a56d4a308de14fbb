//! Factors, held as integer codes beside the numeric columns and never expanded.
//!
//! A row with k factors costs O(k) in a product and O(k²) in a Gram matrix, whatever their levels.

use std::ops::Range;
use std::sync::Arc;

use ndarray::ArrayView1;

use super::block::{Block, Window};
use super::by_columns::WINDOW_ROWS;
use super::copied::Copied;
use super::gram::{GramSum, Pick};
use super::levels::{Codes, Levels, NO_LEVEL};
use super::matrix::Matrix;
use super::products::{Extract, Products, Vectors};
use super::standardisation::Standardisation;
use super::tile::Tile;
use crate::error::{Result, ensure};
use crate::kernels::dense::Ahead;
use crate::kernels::vector::add_scaled;
use crate::kernels::{Aligned, dispatch};

/// A factor: each row's level, as a code from 0. A negative code gives its row no level.
///
/// It stands for a column of zeros and ones for every level. Where those would be redundant,
/// because the factor is not penalised, a fit holds the [`first`](Self::first) level's coefficient
/// at zero and lists it in [`Fit::bases`](crate::Fit::bases).
#[derive(Clone)]
pub struct Categorical<'a>(pub(super) Codes<'a>);

impl<'a> Categorical<'a> {
    /// A factor with this many levels.
    pub fn new<I>(codes: ArrayView1<'a, I>, levels: usize) -> Self
    where
        I: Copy + Into<i64> + Send + Sync + 'static,
    {
        Self(Codes::new(codes, Levels { count: levels, first: 0, is_absorbed: false }))
    }

    /// Gives the rows with code `c` the level `levels[c]`, or none if that is negative.
    #[must_use]
    pub fn recoded(mut self, levels: &'a [i32]) -> Self {
        self.0.recode = Some(levels);
        self
    }

    /// The level that comes first in order; 0 by default.
    #[must_use]
    pub fn first(mut self, level: usize) -> Self {
        self.0.levels.first = level;
        self
    }

    /// Fits the levels' effects without a penalty, and leaves them out of the covariance. They take
    /// the intercept's place. A level whose effect is infinite is left out, with a warning.
    #[must_use]
    pub fn absorbed(mut self) -> Self {
        self.0.levels.is_absorbed = true;
        self
    }

    /// The levels that occur in the rows for which `counts` holds, in order of first appearance.
    pub fn levels_in_order(&self, counts: impl Fn(usize) -> bool) -> Result<Vec<usize>> {
        let (mut seen, mut order) = (vec![false; self.0.levels.count], Vec::new());
        self.0.for_each(|i, level| {
            if !seen[level] && counts(i) {
                seen[level] = true;
                order.push(level);
            }
            order.len() < seen.len()
        })?;
        Ok(order)
    }
}

impl<'a> Matrix<'a> {
    /// The matrix with a factor's levels as its last columns.
    pub fn with_factor(self, factor: Categorical<'a>) -> Result<Self> {
        let (Codes { len, levels, .. }, rows) = (&factor.0, self.nrows());
        ensure!(
            *len == rows,
            "X",
            "has {rows} rows, but a factor has {len}; give a code for each row"
        );
        ensure!(
            levels.count <= i32::MAX as usize,
            "X",
            "has a factor of {} levels; use fewer",
            levels.count
        );
        ensure!(
            levels.first < levels.count.max(1),
            "X",
            "has a factor whose first level is not one of its {}",
            levels.count
        );
        let (shape, stored) = ((rows, self.ncols() + levels.count), rows * (self.row_length() + 1));
        let (numeric, mut factors) = (self.parts().0.clone(), self.parts().1.to_vec());
        factors.push(factor.0);
        let mut matrix = Self::new(
            WithFactors { numeric: numeric.clone(), factors: factors.clone() },
            shape,
            Some(stored),
        );
        matrix.parts = Some(Arc::new((numeric, factors)));
        Ok(matrix)
    }
}

struct WithFactors<'a> {
    numeric: Matrix<'a>,
    factors: Vec<Codes<'a>>,
}

impl WithFactors<'_> {
    /// Writes each row's columns, in rising order, over `out`.
    fn read(&self, runs: &[Range<usize>], map: &Standardisation, out: &mut Vec<u32>) -> Result<()> {
        let spans =
            map.spans_of(self.numeric.ncols(), self.factors.iter().map(|codes| codes.levels));
        out.resize(runs.iter().map(Range::len).sum::<usize>() * spans.len(), 0);
        for (f, (codes, span)) in self.factors.iter().zip(&spans).enumerate() {
            let place = (0..spans.len()).filter(|&g| (spans[g].start, g) < (span.start, f)).count();
            codes.read(runs, span.clone(), out.iter_mut().skip(place).step_by(spans.len()))?;
        }
        Ok(())
    }
}

impl Block for WithFactors<'_> {
    fn copy(&self, runs: &[Range<usize>], map: &Standardisation, out: &mut Copied) -> Result<()> {
        let (mut numeric, mut columns) = (Tile::numeric(&self.numeric, map, false), Vec::new());
        numeric.load(&self.numeric, map, runs)?;
        self.read(runs, map, &mut columns)?;
        for (i, columns) in columns.chunks_exact(self.factors.len()).enumerate() {
            let levels = columns.iter().filter(|&&j| j != NO_LEVEL).map(|&j| (j as usize, 1.0));
            let entries = || numeric.row(i).entries().skip(map.first()).chain(levels.clone());
            out.append_sparse(entries().map(|(j, _)| j as u32), entries().map(|(_, x)| x));
        }
        Ok(())
    }

    fn window<'a>(&'a self, map: &'a Standardisation) -> Option<Box<dyn Window + 'a>> {
        let window = || FactorWindow {
            block: self,
            map,
            numeric: Tile::numeric(&self.numeric, map, true),
            columns: Vec::new(),
        };
        (!map.factors.is_empty() && !self.numeric.is_sparse()).then(|| Box::new(window()) as _)
    }
}

struct FactorWindow<'a> {
    block: &'a WithFactors<'a>,
    map: &'a Standardisation,
    numeric: Tile<'a>,
    /// For each row, a column for each factor.
    columns: Vec<u32>,
}

impl FactorWindow<'_> {
    fn rows(&self) -> impl Iterator<Item = &[u32]> {
        self.columns.chunks_exact(self.block.factors.len())
    }

    /// Adds `scales` to the rows' levels, and what `numeric` adds to its own padded sum.
    fn add(
        &self,
        scales: &[f64],
        sum: &mut [f64],
        numeric: impl FnOnce(&dyn Products, &mut [f64]),
    ) {
        let mut own = Aligned::zeros(self.numeric.stride());
        numeric(self.numeric.products(), &mut own);
        add_scaled(1.0, &own[..self.map.numeric_width()], sum);
        for (columns, scale) in self.rows().zip(scales) {
            columns
                .iter()
                .for_each(|&j| sum.get_mut(j as usize).into_iter().for_each(|sum| *sum += scale));
        }
    }
}

impl Window for FactorWindow<'_> {
    fn capacity(&self) -> Option<usize> {
        Some(WINDOW_ROWS)
    }

    fn select(&mut self, runs: &[Range<usize>]) -> Result<bool> {
        self.numeric.load(&self.block.numeric, self.map, runs)?;
        self.block.read(runs, self.map, &mut self.columns).map(|()| true)
    }

    fn products(&self) -> &dyn Products {
        self
    }
}

impl Products for FactorWindow<'_> {
    fn multiply(&self, vectors: &Vectors, out: &mut [f64], ahead: &mut Ahead) {
        let (width, stride) = (self.map.numeric_width(), self.numeric.stride());
        let mut own = Vectors {
            padded: Aligned::zeros(vectors.count() * stride),
            bias: vectors.bias.clone(),
        };
        for (to, (from, _)) in own.padded.chunks_exact_mut(stride).zip(vectors.each()) {
            to[..width].copy_from_slice(&from[..width]);
        }
        self.numeric.products().multiply(&own, out, ahead);
        dispatch!(|_simd| for ((vector, _), out) in
            vectors.each().zip(out.chunks_exact_mut(self.numeric.len()))
        {
            for (columns, out) in self.rows().zip(out) {
                *out = columns
                    .iter()
                    .filter_map(|&j| vector.get(j as usize))
                    .fold(*out, |sum, x| sum + x);
            }
        });
    }

    fn accumulate(&self, scales: &[f64], sum: &mut [f64], ahead: &mut Ahead) {
        self.add(scales, sum, |numeric, own| numeric.accumulate(scales, own, ahead));
    }

    fn accumulate_squares(&self, scales: &[f64], sum: &mut [f64]) {
        self.add(scales, sum, |numeric, own| numeric.accumulate_squares(scales, own));
    }

    fn add_picks(&self, picks: &[Pick], _: &[u32], sum: &mut GramSum) {
        self.numeric.products().add_picks(picks, &self.columns, sum);
    }

    fn add_all(&self, weights: &[f64], _: &[u32], sum: &mut GramSum) {
        self.numeric.products().add_all(weights, &self.columns, sum);
    }

    fn extract(&self, first: usize, out: &mut Extract) {
        self.numeric.products().extract(first, out);
        for (i, columns) in (first as u32..).zip(self.rows()) {
            let places = columns.iter().filter_map(|&j| out.place.get(j as usize));
            out.entries.extend(places.filter(|&&at| at != u32::MAX).map(|&at| (at, i, 1.0)));
        }
    }
}
