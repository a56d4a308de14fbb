//! Factors, held as integer codes beside the numeric columns and never expanded.
//!
//! A row with k factors costs O(k) in a product and O(k²) in a Gram matrix, whatever their levels.

use std::cell::RefCell;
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
use crate::control::Control;
use crate::error::{Result, ensure};
use crate::kernels::Aligned;
use crate::kernels::dense::Ahead;
use crate::kernels::levels::{gather, scatter};
use crate::kernels::vector::add_scaled;
use crate::parallel;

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

    /// Gives the rows with code `c` the level `levels[c]`, or none if that is negative. A fit in
    /// memory keeps the result, in one to four bytes a row.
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

    /// The same matrix, with the codes of [`Categorical::recoded`] factors translated once for all.
    pub(crate) fn translated(&self, control: &Control) -> Result<Self> {
        let ((numeric, factors), mut all) = (self.parts(), Vec::new());
        let work = |f: usize, _: &Control| factors[f].translated();
        parallel::for_each_ordered(factors.len(), control, work, |codes| all.push(codes))?;
        all.into_iter().try_fold(numeric.clone(), |x, codes| x.with_factor(Categorical(codes)))
    }
}

struct WithFactors<'a> {
    numeric: Matrix<'a>,
    factors: Vec<Codes<'a>>,
}

impl<'a> WithFactors<'a> {
    /// The factors with their coordinates, in the order of those.
    fn placed(&self, map: &Standardisation) -> Vec<(&Codes<'a>, Range<usize>)> {
        let spans =
            map.spans_of(self.numeric.ncols(), self.factors.iter().map(|codes| codes.levels));
        let mut placed: Vec<_> = self.factors.iter().zip(spans).collect();
        placed.sort_by_key(|(_, span)| span.start);
        placed
    }
}

/// Writes the rows' columns over `out`, factor after factor.
fn read(
    placed: &[(&Codes, Range<usize>)],
    runs: &[Range<usize>],
    out: &mut Vec<u32>,
) -> Result<()> {
    let n: usize = runs.iter().map(Range::len).sum();
    out.resize(n * placed.len(), 0);
    let mut factors = placed.iter().zip(out.chunks_exact_mut(n.max(1)));
    factors.try_for_each(|((codes, span), out)| codes.write(runs, span.clone(), out))
}

impl Block for WithFactors<'_> {
    fn copy(&self, runs: &[Range<usize>], map: &Standardisation, out: &mut Copied) -> Result<()> {
        let (mut numeric, mut columns) = (Tile::numeric(&self.numeric, map, false), Vec::new());
        numeric.load(&self.numeric, map, runs)?;
        read(&self.placed(map), runs, &mut columns)?;
        for i in 0..numeric.len() {
            let columns = columns[i..].iter().step_by(numeric.len());
            let levels = columns.filter(|&&j| j != NO_LEVEL).map(|&j| (j as usize, 1.0));
            let entries = || numeric.row(i).entries().skip(map.first()).chain(levels.clone());
            out.append_sparse(entries().map(|(j, _)| j as u32), entries().map(|(_, x)| x));
        }
        Ok(())
    }

    fn window<'a>(&'a self, map: &'a Standardisation) -> Option<Box<dyn Window + 'a>> {
        let window = || FactorWindow {
            block: self,
            map,
            placed: self.placed(map),
            numeric: Tile::numeric(&self.numeric, map, true),
            columns: Vec::new(),
            vectors: RefCell::new(Vectors { padded: Aligned::default(), bias: Vec::new() }),
            sum: RefCell::default(),
        };
        (!map.factors.is_empty() && !self.numeric.is_sparse()).then(|| Box::new(window()) as _)
    }

    fn extent(&self, rows: Range<usize>) -> Ahead {
        self.numeric.extent(rows)
    }
}

struct FactorWindow<'a> {
    block: &'a WithFactors<'a>,
    map: &'a Standardisation,
    placed: Vec<(&'a Codes<'a>, Range<usize>)>,
    numeric: Tile<'a>,
    /// For each factor, a column for each row.
    columns: Vec<u32>,
    /// Room for the numeric columns' part of some vectors and of a sum, with their own padding.
    vectors: RefCell<Vectors>,
    sum: RefCell<Aligned>,
}

impl FactorWindow<'_> {
    /// Adds `scales` to the rows' levels, and what `numeric` adds to its own padded sum.
    fn add(
        &self,
        scales: &[f64],
        sum: &mut [f64],
        numeric: impl FnOnce(&dyn Products, &mut [f64]),
    ) {
        let own = &mut *self.sum.borrow_mut();
        own.grow(self.numeric.stride());
        own.fill(0.0);
        numeric(self.numeric.products(), own);
        add_scaled(1.0, &own[..self.map.numeric_width()], sum);
        scatter(&self.columns, scales, sum);
    }
}

impl Window for FactorWindow<'_> {
    fn capacity(&self) -> Option<usize> {
        Some(WINDOW_ROWS)
    }

    fn select(&mut self, runs: &[Range<usize>]) -> Result<bool> {
        self.numeric.load(&self.block.numeric, self.map, runs)?;
        read(&self.placed, runs, &mut self.columns).map(|()| true)
    }

    fn expect(&mut self, run: Range<usize>) {
        self.block.factors.iter().for_each(|codes| codes.prefetch(run.clone()));
        self.numeric.expect(&self.block.numeric, run);
    }

    fn products(&self) -> &dyn Products {
        self
    }
}

impl Products for FactorWindow<'_> {
    fn multiply(&self, vectors: &Vectors, out: &mut [f64], ahead: &mut Ahead) {
        let (width, stride) = (self.map.numeric_width(), self.numeric.stride());
        let own = &mut *self.vectors.borrow_mut();
        if own.count() != vectors.count() {
            own.padded = Aligned::zeros(vectors.count() * stride);
        }
        own.bias.clone_from(&vectors.bias);
        for (to, (from, _)) in own.padded.chunks_exact_mut(stride).zip(vectors.each()) {
            to[..width].copy_from_slice(&from[..width]);
        }
        self.numeric.products().multiply(own, out, ahead);
        for ((vector, _), out) in vectors.each().zip(out.chunks_exact_mut(self.numeric.len())) {
            gather(&self.columns, vector, out);
        }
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
        for columns in self.columns.chunks_exact(self.numeric.len()) {
            for (i, &j) in (first as u32..).zip(columns) {
                let place = out.place.get(j as usize).filter(|&&at| at != u32::MAX);
                out.entries.extend(place.map(|&at| (at, i, 1.0)));
            }
        }
    }
}
