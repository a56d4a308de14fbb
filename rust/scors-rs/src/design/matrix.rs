//! A borrowed design matrix.

use std::ops::Range;
use std::sync::Arc;

use super::block::Block;
use super::levels::{Codes, Levels};
use crate::error::{Result, ensure};
use crate::kernels::dense::Ahead;
use crate::memory::ensure_room;

/// Sparse tiles index their columns, and the intercept, with 32 bits.
const MAX_COLUMNS: usize = i32::MAX as usize - 1;

/// A design matrix, dense or sparse, that is never copied or changed.
///
/// A dense one comes `from` a view or a reference of `f32` or `f64`, in any layout. See also
/// [`Matrix::from_columns`] and [`Matrix::with_factor`].
#[derive(Clone)]
pub struct Matrix<'a> {
    block: Arc<dyn Block + 'a>,
    rows: usize,
    columns: usize,
    /// The values stored, if the rows are sparse.
    pub(super) non_zeros: Option<usize>,
    /// The numeric columns and the factors, if it has factors.
    pub(super) parts: Option<Arc<(Self, Vec<Codes<'a>>)>>,
}

impl<'a> Matrix<'a> {
    pub(super) fn new(
        block: impl Block + 'a,
        (rows, columns): (usize, usize),
        non_zeros: Option<usize>,
    ) -> Self {
        Self { block: Arc::new(block), rows, columns, non_zeros, parts: None }
    }

    /// The number of rows.
    pub fn nrows(&self) -> usize {
        self.rows
    }

    /// The number of columns, with one for each level of a factor.
    pub fn ncols(&self) -> usize {
        self.columns
    }

    pub(crate) fn is_sparse(&self) -> bool {
        self.non_zeros.is_some()
    }

    /// Stored values in an average row.
    pub(crate) fn row_length(&self) -> usize {
        self.non_zeros.map_or(self.columns, |count| count.div_ceil(self.rows.max(1)))
    }

    #[inline]
    pub(crate) fn extent(&self, rows: Range<usize>) -> Ahead {
        self.block.extent(rows)
    }

    /// Every value, if they are `f64` and stored row after row.
    pub(crate) fn row_major(&self) -> Option<&[f64]> {
        self.block.row_major()
    }

    /// The numeric columns, and the factors after them.
    pub(crate) fn parts(&self) -> (&Self, &[Codes<'a>]) {
        self.parts.as_deref().map_or((self, &[]), |(numeric, factors)| (numeric, factors))
    }

    pub(crate) fn factors(&self) -> Vec<Levels> {
        self.parts().1.iter().map(|codes| codes.levels).collect()
    }

    pub(super) fn block(&self) -> &dyn Block {
        &*self.block
    }

    pub(crate) fn check_shape(&self, argument: &'static str) -> Result<()> {
        let Self { rows, columns, .. } = *self;
        // Factors have no levels until a row with weight has come.
        ensure!(
            rows > 0 && (columns > 0 || self.parts.is_some()),
            argument,
            "is empty, with shape ({rows}, {columns}); it needs at least one row and one column"
        );
        ensure!(
            columns <= MAX_COLUMNS,
            argument,
            "has {columns} columns, and the limit is {MAX_COLUMNS}; use fewer"
        );
        ensure_room("the coefficients", 24.0 * columns as f64, "use fewer columns")
    }

    /// Checks that these rows can go with a model of `expected` columns.
    pub(crate) fn check_columns(&self, expected: usize) -> Result<()> {
        let found = self.columns;
        ensure!(found == expected, "X", "has {found} columns, but the model has {expected}");
        Ok(())
    }
}
