//! Column-major copies of some columns, for the coordinate methods.

use std::collections::HashMap;

use super::matrix::Matrix;
use super::products::Extract;
use super::row::Row;
use super::standardisation::Standardisation;
use super::tile::Tile;
use crate::control::Control;
use crate::error::{Result, ensure};
use crate::memory::ensure_room;
use crate::parallel;

/// Values that one task reads, and its least rows.
const TASK: (usize, usize) = (1 << 16, 256);

/// The rows and values of a sparse column, or all the values of a dense one and no rows.
#[derive(Clone, Default)]
struct Column {
    rows: Vec<u32>,
    values: Vec<f64>,
}

/// Columns of a tile's width, so column 0 is the intercept's if there is one.
#[derive(Default)]
pub(crate) struct Columns(HashMap<usize, Column>);

impl Columns {
    /// A column that has been fetched, indexed by row.
    pub(crate) fn get(&self, j: usize) -> Row<'_> {
        let Column { rows, values } = &self.0[&j];
        if rows.len() == values.len() { Row::Sparse(rows, values) } else { Row::Dense(values) }
    }

    /// Makes sure that the `wanted` columns, which rise, are held, with at most one pass over `x`.
    pub(crate) fn fetch(
        &mut self,
        x: &Matrix,
        map: &Standardisation,
        wanted: &[usize],
        control: &Control,
    ) -> Result<()> {
        let n = x.nrows();
        ensure!(u32::try_from(n).is_ok(), "X", "has {n} rows, too many for a coordinate method");
        if map.intercept && wanted.contains(&0) {
            self.0.entry(0).or_insert_with(|| Column { rows: Vec::new(), values: vec![1.0; n] });
        }
        let wanted: &[usize] =
            &wanted.iter().copied().filter(|j| !self.0.contains_key(j)).collect::<Vec<_>>();
        if wanted.is_empty() {
            return Ok(());
        }
        let cells = n as f64 * (wanted.len() + self.0.len()).min(2 * x.row_length() + 2) as f64;
        ensure_room("a copy of the columns", 2.0 * cells, "use a larger L1 penalty, or sgd")?;
        let mut place = vec![u32::MAX; if x.is_sparse() { map.width() } else { 0 }];
        (0..).zip(wanted).filter(|_| x.is_sparse()).for_each(|(at, &j)| place[j] = at);

        // Factors are read in place, beside dense columns, only where `map` places them.
        let is_dense = !x.is_sparse() || !map.factors.is_empty() && !x.parts().0.is_sparse();
        let dense = wanted.partition_point(|&j| is_dense && j < map.numeric_width());
        let task_rows = (TASK.0 / (x.row_length() + 1)).max(TASK.1);
        let read = |task: usize, _: &Control| {
            let mut tile = Tile::in_place(x, map);
            let dense = (0..dense).map(|_| Vec::with_capacity(task_rows.min(n))).collect();
            let mut part = Extract { wanted, place: &place, dense, entries: Vec::new() };
            for run in tile.runs(task * task_rows..n.min((task + 1) * task_rows)) {
                tile.load_range(x, map, run.clone())?;
                tile.products().extract(run.start, &mut part);
            }
            Ok(part)
        };
        let mut columns = vec![Column::default(); wanted.len()];
        parallel::for_each_ordered(n.div_ceil(task_rows), control, read, |part| {
            for (column, values) in columns.iter_mut().zip(part.dense) {
                column.values.reserve_exact(n - column.values.len());
                column.values.extend(values);
            }
            for (at, i, value) in part.entries {
                columns[at as usize].rows.push(i);
                columns[at as usize].values.push(value);
            }
        })?;
        self.0.extend(wanted.iter().copied().zip(columns));
        Ok(())
    }
}
