//! Column-major copies of some columns, for the coordinate methods.

use std::collections::HashMap;

use ndarray::ArrayView1;

use super::categorical::Categorical;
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
pub(crate) struct Columns {
    held: HashMap<usize, Column>,
    /// The last sparse selection by rows: where each row begins, and its columns and values.
    by_rows: (Vec<u32>, Vec<u32>, Vec<f64>),
}

impl Columns {
    /// A column that has been fetched, indexed by row.
    pub(crate) fn get(&self, j: usize) -> Row<'_> {
        let Column { rows, values } = &self.held[&j];
        if rows.len() == values.len() { Row::Sparse(rows, values) } else { Row::Dense(values) }
    }

    /// A matrix of the `wanted` numeric columns of `x`, which rise, and all of its factors. Only
    /// those columns are held from then on.
    pub(crate) fn select<'a>(
        &'a mut self,
        x: &Matrix<'a>,
        wanted: &[usize],
        control: &Control,
    ) -> Result<Matrix<'a>> {
        let ((numeric, factors), n) = (x.parts(), x.nrows());
        self.held.retain(|j, _| wanted.binary_search(j).is_ok());
        self.fetch(numeric, &numeric.raw_map(false), wanted, control)?;
        let columns = wanted.iter().map(|j| &self.held[j]);
        let selection = if numeric.is_sparse() {
            let stored: usize = columns.clone().map(|column| column.rows.len()).sum();
            ensure!(u32::try_from(stored).is_ok(), "X", "has too many values for a lasso's path");
            self.by_rows = by_rows(n, columns);
            let (starts, indices, values) = &self.by_rows;
            Matrix::csr(wanted.len(), starts, indices, values)?
        } else {
            Matrix::from_columns(n, columns.map(|column| ArrayView1::from(&column.values).into()))?
        };
        factors.iter().cloned().map(Categorical).try_fold(selection, Matrix::with_factor)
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
            self.held.entry(0).or_insert_with(|| Column { rows: Vec::new(), values: vec![1.0; n] });
        }
        let wanted: &[usize] =
            &wanted.iter().copied().filter(|j| !self.held.contains_key(j)).collect::<Vec<_>>();
        if wanted.is_empty() {
            return Ok(());
        }
        let cells = n as f64 * (wanted.len() + self.held.len()).min(2 * x.row_length() + 2) as f64;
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
        self.held.extend(wanted.iter().copied().zip(columns));
        Ok(())
    }
}

/// The compressed sparse rows of `n` rows of sparse `columns`.
fn by_rows<'a>(
    n: usize,
    columns: impl Iterator<Item = &'a Column> + Clone,
) -> (Vec<u32>, Vec<u32>, Vec<f64>) {
    let mut starts = vec![0; n + 1];
    columns.clone().flat_map(|column| &column.rows).for_each(|&i| starts[i as usize + 1] += 1);
    (0..n).for_each(|i| starts[i + 1] += starts[i]);
    let (mut next, stored) = (starts.clone(), starts[n] as usize);
    let (mut indices, mut values) = (vec![0; stored], vec![0.0; stored]);
    for (j, column) in (0..).zip(columns) {
        for (&i, &value) in column.rows.iter().zip(&column.values) {
            let at = next[i as usize] as usize;
            (indices[at], values[at]) = (j, value);
            next[i as usize] += 1;
        }
    }
    (starts, indices, values)
}
