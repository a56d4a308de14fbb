//! Standardised coordinates, in which columns of any origin and scale are safe to multiply.

use serde::{Deserialize, Serialize};

/// The map from a row of `X` to a row of a tile: a leading one if there is an intercept, then
/// `(x - centre) * factor`. Factors are powers of two, so they add no rounding error.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Standardisation {
    pub columns: usize,
    pub intercept: bool,
    /// Empty, like `factor`, when the columns are taken as they are.
    pub centre: Vec<f64>,
    pub factor: Vec<f64>,
    /// The columns whose centre is not zero, which a sparse row must store.
    pub centred: Vec<u32>,
}

impl Standardisation {
    pub(crate) fn identity(columns: usize, intercept: bool) -> Self {
        Self { columns, intercept, centre: Vec::new(), factor: Vec::new(), centred: Vec::new() }
    }

    pub(crate) fn is_identity(&self) -> bool {
        self.centre.is_empty()
    }

    /// Where column 0 of `X` stands in a tile's row.
    #[inline(always)]
    pub(crate) fn first(&self) -> usize {
        usize::from(self.intercept)
    }

    /// The length of a tile's row, without padding.
    pub(crate) fn width(&self) -> usize {
        self.columns + self.first()
    }

    /// The centre and the factor of column `j` of `X`.
    #[inline(always)]
    pub(crate) fn column(&self, j: usize) -> (f64, f64) {
        if self.is_identity() { (0.0, 1.0) } else { (self.centre[j], self.factor[j]) }
    }

    /// Turns standardised parameters, one block for each output, into those of the raw columns.
    pub(crate) fn to_raw(&self, theta: &mut [f64]) {
        for block in theta.chunks_exact_mut(self.width()) {
            let (intercept, slopes) = block.split_at_mut(self.first());
            slopes.iter_mut().zip(&self.factor).for_each(|(slope, factor)| *slope *= factor);
            intercept.iter_mut().for_each(|b| *b -= self.shift(slopes));
        }
    }

    /// The inverse of [`Standardisation::to_raw`].
    pub(crate) fn to_working(&self, theta: &mut [f64]) {
        for block in theta.chunks_exact_mut(self.width()) {
            let (intercept, slopes) = block.split_at_mut(self.first());
            intercept.iter_mut().for_each(|b| *b += self.shift(slopes));
            slopes.iter_mut().zip(&self.factor).for_each(|(slope, factor)| *slope /= factor);
        }
    }

    /// The columns of `X` that these parameters belong to, if there are any.
    pub(crate) fn columns_of(&self, parameters: &[usize]) -> Option<Vec<usize>> {
        let columns =
            parameters.iter().filter_map(|j| (j % self.width()).checked_sub(self.first()));
        let mut columns: Vec<usize> = columns.collect();
        columns.sort_unstable();
        columns.dedup();
        (!columns.is_empty()).then_some(columns)
    }

    fn shift(&self, raw_slopes: &[f64]) -> f64 {
        self.centred.iter().map(|&j| self.centre[j as usize] * raw_slopes[j as usize]).sum()
    }
}
