//! Sums down every column: Xᵀv for several vectors in one pass, and standard deviations.

use super::dataset::Dataset;
use super::matrix::Matrix;
use super::spreads::{sample_rows, standardise};
use super::standardisation::Standardisation;
use super::tile::Tile;
use crate::control::Control;
use crate::error::Result;
use crate::kernels::Aligned;
use crate::parallel;

/// A task reads at least this many values, and the second number for each of the sums it returns.
const TASK_CELLS: (usize, usize) = (1 << 16, 8);
const MOST_TASKS: usize = 16;
/// Rows whose medians centre the columns well enough that a variance keeps its digits.
const CENTRING_ROWS: usize = 15;
/// A variance below this share of the mean square is the rounding of a constant column's.
const CONSTANT_VARIANCE: f64 = 1e-11;

impl Matrix<'_> {
    /// The coordinates that are this matrix's columns as they are, in their order.
    pub(crate) fn raw_map(&self, intercept: bool) -> Standardisation {
        let numeric = Standardisation::identity(self.parts().0.ncols(), intercept);
        numeric.with_factors(&self.factors(), 0, |_| false)
    }

    /// Σ vᵢxᵢ for each of the `vectors` v, one after another, and then Σ vᵢxᵢ² if `squares` are
    /// wanted.
    pub(crate) fn column_sums(
        &self,
        map: &Standardisation,
        vectors: &[Vec<f64>],
        squares: bool,
        control: &Control,
    ) -> Result<Vec<f64>> {
        let (n, capacity) = (self.nrows(), Tile::in_place(self, map).capacity());
        let (tiles, least) = (n.div_ceil(capacity), TASK_CELLS.0.max(TASK_CELLS.1 * map.width()));
        let tasks = 1 << (n * self.row_length() / least).clamp(1, MOST_TASKS.min(tiles)).ilog2();
        let work = |task: usize, control: &Control| {
            let (mut tile, mut scales) =
                (Tile::in_place(self, map), Aligned::zeros(vectors.len() * capacity));
            let cells = vectors.len() * tile.stride();
            let mut sums = Aligned::zeros(cells * (1 + usize::from(squares)));
            let edge = |task: usize| n.min(task * tiles / tasks * capacity);
            for run in tile.runs(edge(task)..edge(task + 1)) {
                tile.load_range(self, map, run.clone())?;
                tile.expect(self, run.end..n.min(run.end + capacity));
                let scales = &mut scales[..vectors.len() * run.len()];
                for (scales, vector) in scales.chunks_exact_mut(run.len()).zip(vectors) {
                    scales.copy_from_slice(&vector[run.clone()]);
                }
                tile.accumulate_many(scales, &mut sums[..cells]);
                tile.accumulate_squares(scales, &mut sums[cells..]);
                control.poll()?;
            }
            Ok(sums)
        };
        Ok(parallel::sum_ordered(tasks, control, work)?.unpadded(map.width()))
    }
}

impl Dataset<'_> {
    /// Each column's weighted standard deviation, or 1 if it is constant. A level counts as a
    /// column of zeros and ones. For `max_exponent` see [`standardise`].
    pub(crate) fn deviations(&self, max_exponent: f64, control: &Control) -> Result<Vec<f64>> {
        let (rows, raw) = (sample_rows(self, CENTRING_ROWS), self.x.raw_map(true));
        let (map, total) =
            (standardise(self, &rows, (&raw, false), max_exponent)?.0, self.total_weight());
        let shares = (0..self.len()).map(|i| self.weight(i) / total).collect();
        let sums = self.x.column_sums(&map, &[shares], true, control)?;
        let (means, squares) = sums.split_at(map.width());
        let deviation = |j: usize| {
            let (mean, square) = (means[j + 1], squares[j + 1]);
            let variance = square - mean * mean;
            if variance > CONSTANT_VARIANCE * square {
                variance.sqrt() / map.column(j).1
            } else {
                1.0
            }
        };
        Ok((0..map.columns).map(deviation).collect())
    }
}
