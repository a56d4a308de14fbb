//! Finding the values of a matrix that no model can take.

use super::matrix::Matrix;
use super::standardisation::Standardisation;
use super::tile::Tile;
use crate::control::Control;
use crate::error::{Error, Result, ensure, first_where};
use crate::parallel;

/// Values that one task reads, in about a millisecond.
const TASK_CELLS: usize = 1 << 20;

impl Tile<'_> {
    /// The row, column and value of the first entry that is NaN or larger than `limit` in size.
    pub(super) fn first_beyond(&self, limit: f64) -> Option<(usize, usize, f64)> {
        (0..self.len()).find_map(|i| {
            let row = self.row(i);
            let at = first_where(row.values(), |x| x.is_nan() | (x.abs() > limit))?;
            Some((i, row.column(at), row.values()[at]))
        })
    }
}

impl Matrix<'_> {
    /// Finds the first value that is NaN or infinite.
    pub(crate) fn check_finite(&self, argument: &'static str, control: &Control) -> Result<()> {
        self.check_magnitude(argument, f64::MAX, control)
    }

    /// Finds the first value that is NaN or larger than `limit` in size.
    pub(crate) fn check_magnitude(
        &self,
        argument: &'static str,
        limit: f64,
        control: &Control,
    ) -> Result<()> {
        let (n, map) = (self.nrows(), Standardisation::identity(self.ncols(), false));
        let task_rows = TASK_CELLS.div_ceil(self.row_length() + 1);
        let scan = |task: usize, _: &Control| {
            let mut tile = Tile::new(self, &map);
            for run in tile.runs(task * task_rows..n.min((task + 1) * task_rows)) {
                tile.load_range(self, &map, run.clone())?;
                if let Some((i, column, value)) = tile.first_beyond(limit) {
                    return Ok(Some((run.start + i, column, value)));
                }
            }
            Ok(None)
        };
        let mut first = None;
        parallel::for_each_ordered(n.div_ceil(task_rows), control, scan, |found| {
            first = first.or(found)
        })?;
        let Some((row, column, value)) = first else { return Ok(()) };
        ensure!(
            !value.is_finite(),
            argument,
            "holds {value:e} at row {row}, column {column}, and the limit is {limit:e}; rescale \
             that column"
        );
        Err(Error::NotFinite { argument, row, column: Some(column), value })
    }
}
