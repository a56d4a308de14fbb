//! Standardised coordinates, in which columns of any origin and scale are safe to multiply.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::levels::Levels;

/// A factor of this many levels is eliminated from the Hessian, and not stored in it densely.
const LARGE_FACTOR: usize = 200;
/// Each of its levels has a dense row against the other columns. To keep those within this many
/// values, smaller factors are eliminated too, down to the second number of levels.
const BORDER: (usize, usize) = (1 << 23, 8);

/// The map from a row of `X` to a row of a tile: a leading one if there is an intercept, then
/// `(x - centre) * scale` for the numeric columns, then the factors' levels, with those that are
/// eliminated last. Scales are powers of two, so they add no rounding error.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Standardisation {
    /// Of `X`, with one for each level.
    pub columns: usize,
    pub intercept: bool,
    /// Empty, like `scale`, when the numeric columns are taken as they are.
    pub centre: Vec<f64>,
    pub scale: Vec<f64>,
    /// The columns whose centre is not zero, which a sparse row must store.
    pub centred: Vec<u32>,
    /// In the order of `X`. Without any, levels count as columns like the others.
    pub factors: Vec<Placed>,
    /// The last coordinates, which belong to eliminated factors.
    pub tail: usize,
}

/// A factor, with its first column in `X` and its first coordinate in a tile's row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placed {
    pub levels: Levels,
    pub column: usize,
    pub start: usize,
}

impl Placed {
    pub(crate) fn span(&self) -> Range<usize> {
        self.start..self.start + self.levels.count
    }

    pub(crate) fn columns(&self) -> Range<usize> {
        self.column..self.column + self.levels.count
    }
}

impl Standardisation {
    pub(crate) fn identity(columns: usize, intercept: bool) -> Self {
        let (centre, scale, centred, factors, tail) = Default::default();
        Self { columns, intercept, centre, scale, centred, factors, tail }
    }

    /// The same numeric columns with these factors. Of the large ones that `may_go`, the `most`
    /// largest are eliminated.
    pub(crate) fn with_factors(
        &self,
        factors: &[Levels],
        most: usize,
        may_go: impl Fn(&Levels) -> bool,
    ) -> Self {
        let mut order: Vec<usize> = (0..factors.len()).collect();
        order.sort_by_key(|&f| std::cmp::Reverse(factors[f].count));
        let largest = order.first().map_or(1, |&f| factors[f].count.max(1));
        let least = (BORDER.0 / largest).clamp(BORDER.1, LARGE_FACTOR);
        let tail: Vec<usize> = order
            .iter()
            .copied()
            .filter(|&f| factors[f].count >= least && may_go(&factors[f]))
            .take(most)
            .collect();
        order.sort_by_key(|&f| {
            (tail.contains(&f).then_some((factors[f].is_absorbed, factors[f].count)), f)
        });
        let count = |some: &[usize]| some.iter().map(|&f| factors[f].count).sum::<usize>();
        let place = |(f, &levels): (usize, &Levels)| {
            let before = order.split(|&other| other == f).next().unwrap_or_default();
            let column =
                self.numeric() + factors[..f].iter().map(|levels| levels.count).sum::<usize>();
            Placed { levels, column, start: self.numeric_width() + count(before) }
        };
        let (columns, tail) = (self.numeric() + count(&order), count(&tail));
        Self {
            columns,
            factors: factors.iter().enumerate().map(place).collect(),
            tail,
            ..self.clone()
        }
    }

    /// The same coordinates with only absorbed factors eliminated, as a covariance needs.
    pub(crate) fn eliminating_only_effects(&self) -> Self {
        let tail = self.eliminated().filter(|f| f.levels.is_absorbed).map(|f| f.levels.count).sum();
        Self { tail, ..self.clone() }
    }

    pub(crate) fn eliminated(&self) -> impl Iterator<Item = &Placed> {
        self.factors.iter().filter(|factor| factor.start >= self.head() && factor.levels.count > 0)
    }

    /// The absorbed factor that takes the intercept's place: the largest.
    pub(crate) fn carrier(&self) -> Option<&Placed> {
        self.factors
            .iter()
            .filter(|factor| factor.levels.is_absorbed)
            .max_by_key(|factor| factor.levels.count)
    }

    /// The coordinates of these factors, which follow `numeric` columns in `X`.
    pub(super) fn spans_of(
        &self,
        numeric: usize,
        factors: impl Iterator<Item = Levels>,
    ) -> Vec<Range<usize>> {
        if !self.factors.is_empty() {
            return self.factors.iter().map(Placed::span).collect();
        }
        let next = |start: &mut usize, levels: Levels| {
            Some(std::mem::replace(start, *start + levels.count)..*start)
        };
        factors.scan(self.first() + numeric, next).collect()
    }

    pub(crate) fn is_identity(&self) -> bool {
        self.centre.is_empty()
    }

    /// Where column 0 of `X` stands in a tile's row.
    #[inline(always)]
    pub(crate) fn first(&self) -> usize {
        usize::from(self.intercept)
    }

    /// The columns that are not levels.
    pub(crate) fn numeric(&self) -> usize {
        self.factors.first().map_or(self.columns, |factor| factor.column)
    }

    pub(crate) fn numeric_width(&self) -> usize {
        self.first() + self.numeric()
    }

    /// The length of a tile's row, without padding.
    pub(crate) fn width(&self) -> usize {
        self.columns + self.first()
    }

    /// For each slope that is not absorbed: its variable, which is a numeric column or a whole
    /// factor, its column in `X`, and its coordinate.
    pub(crate) fn slopes(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        let factors = (self.numeric()..).zip(&self.factors).filter(|(_, f)| !f.levels.is_absorbed);
        let levels = factors.flat_map(|(variable, f)| {
            f.columns().zip(f.span()).map(move |(column, j)| (variable, column, j))
        });
        (0..self.numeric()).map(|j| (j, j, self.first() + j)).chain(levels)
    }

    /// The coordinates that are not eliminated.
    pub(crate) fn head(&self) -> usize {
        self.width() - self.tail
    }

    /// The centre and the scale of numeric column `j` of `X`.
    #[inline(always)]
    pub(crate) fn column(&self, j: usize) -> (f64, f64) {
        if j < self.centre.len() { (self.centre[j], self.scale[j]) } else { (0.0, 1.0) }
    }

    /// Turns standardised parameters, one block for each output, into those of the raw columns.
    pub(crate) fn to_raw(&self, theta: &mut [f64]) {
        for block in theta.chunks_exact_mut(self.width()) {
            let placed = if self.factors.is_empty() { Vec::new() } else { block.to_vec() };
            let (intercept, slopes) = block.split_at_mut(self.first());
            self.factors
                .iter()
                .for_each(|f| slopes[f.columns()].copy_from_slice(&placed[f.span()]));
            slopes.iter_mut().zip(&self.scale).for_each(|(slope, scale)| *slope *= scale);
            for intercept in intercept {
                *intercept -= self.shift(slopes);
                if let Some(carrier) = self.carrier() {
                    let intercept = std::mem::take(intercept);
                    slopes[carrier.columns()].iter_mut().for_each(|effect| *effect += intercept);
                }
            }
        }
    }

    /// The inverse of [`Standardisation::to_raw`].
    pub(crate) fn to_standardised(&self, theta: &mut [f64]) {
        for block in theta.chunks_exact_mut(self.width()) {
            let (intercept, slopes) = block.split_at_mut(self.first());
            for intercept in intercept {
                *intercept += self.shift(slopes);
                if let Some(carrier) = self.carrier() {
                    let intercept = std::mem::take(intercept);
                    slopes[carrier.columns()].iter_mut().for_each(|effect| *effect += intercept);
                }
            }
            slopes.iter_mut().zip(&self.scale).for_each(|(slope, scale)| *slope /= scale);
            let raw = if self.factors.is_empty() { Vec::new() } else { slopes.to_vec() };
            self.factors.iter().for_each(|f| block[f.span()].copy_from_slice(&raw[f.columns()]));
        }
    }

    /// Where standardised parameter `j` stands among the raw ones, or `None` if it is absorbed.
    pub(crate) fn raw_position(&self, j: usize) -> Option<usize> {
        let within = j % self.width();
        match self.factors.iter().find(|factor| factor.span().contains(&within)) {
            Some(f) => (!f.levels.is_absorbed).then(|| j - f.start + self.first() + f.column),
            None => (within >= self.first() || self.carrier().is_none()).then_some(j),
        }
    }

    /// The columns of `X`, other than absorbed ones, that these standardised parameters belong to.
    pub(crate) fn columns_of(&self, parameters: &[usize]) -> Option<Vec<usize>> {
        let column = |&j: &usize| (self.raw_position(j)? % self.width()).checked_sub(self.first());
        let mut columns: Vec<usize> = parameters.iter().filter_map(column).collect();
        columns.sort_unstable();
        columns.dedup();
        (!columns.is_empty()).then_some(columns)
    }

    fn shift(&self, raw_slopes: &[f64]) -> f64 {
        self.centred.iter().map(|&j| self.centre[j as usize] * raw_slopes[j as usize]).sum()
    }
}
