//! Column-major copies of some columns, for the coordinate methods.

use std::collections::HashMap;

use super::{Matrix, Row, Standardisation, Tile};
use crate::control::Control;
use crate::error::{Result, ensure};
use crate::memory::ensure_room;
use crate::parallel;

#[derive(Clone, Default)]
struct Column {
    /// Unused if the matrix is dense.
    rows: Vec<u32>,
    values: Vec<f64>,
}

/// Columns of a tile's width, so column 0 is the intercept's if there is one.
#[derive(Default)]
pub(crate) struct Columns {
    sparse: bool,
    held: HashMap<usize, Column>,
}

impl Columns {
    /// A column that has been fetched, indexed by row.
    pub(crate) fn get(&self, j: usize) -> Row<'_> {
        let Column { rows, values } = &self.held[&j];
        if self.sparse { Row::Sparse(rows, values) } else { Row::Dense(values) }
    }

    /// Makes sure that the `wanted` columns are held, with at most one pass over `x`.
    pub(crate) fn fetch(
        &mut self,
        x: &Matrix,
        standardisation: &Standardisation,
        wanted: &[usize],
        control: &Control,
    ) -> Result<()> {
        let n = x.nrows();
        let new: Vec<usize> =
            wanted.iter().copied().filter(|j| !self.held.contains_key(j)).collect();
        if new.is_empty() {
            return Ok(());
        }
        ensure!(u32::try_from(n).is_ok(), "X", "has {n} rows, too many for a coordinate method");
        let cells = n as f64 * (new.len() + self.held.len()).min(2 * x.row_length() + 2) as f64;
        ensure_room("a copy of the columns", 2.0 * cells, "use a larger L1 penalty, or sgd")?;
        self.sparse = x.is_sparse();
        let mut slot = vec![u32::MAX; if self.sparse { standardisation.width() } else { 0 }];
        (0..).zip(&new).filter(|_| self.sparse).for_each(|(at, &j)| slot[j] = at);

        let task_rows = ((1 << 16) / (x.row_length() + 1)).max(64);
        let read = |task: usize, _: &Control| {
            let rows = task * task_rows..n.min((task + 1) * task_rows);
            let (mut tile, mut entries) = (Tile::in_place(x, standardisation), Vec::new());
            let mut cells = vec![0.0; if self.sparse { 0 } else { new.len() * rows.len() }];
            let mut kept = 0;
            for run in tile.runs(rows.clone()) {
                let start = run.start;
                tile.load_range(x, standardisation, run)?;
                for i in 0..tile.len() {
                    match tile.bare_row(i) {
                        Row::Dense(values) => {
                            let out =
                                cells[start - rows.start + i..].iter_mut().step_by(rows.len());
                            out.zip(&new).for_each(|(out, &j)| *out = values[j]);
                        }
                        Row::Sparse(indices, values) => {
                            // Every entry is written, and the next overwrites one that is not
                            // wanted: a branch here could not be predicted.
                            let slot = &slot[tile.origin()..];
                            entries.resize(entries.len().max(kept + indices.len()), (0, 0, 0.0));
                            for (&j, &x) in indices.iter().zip(values) {
                                entries[kept] = (slot[j as usize], (start + i) as u32, x);
                                kept += usize::from(slot[j as usize] != u32::MAX);
                            }
                        }
                    }
                }
            }
            entries.truncate(kept);
            Ok((rows.len(), cells, entries))
        };
        let mut columns = vec![Column::default(); new.len()];
        columns
            .iter_mut()
            .filter(|_| !self.sparse)
            .for_each(|column| column.values.reserve_exact(n));
        parallel::for_each_ordered(
            n.div_ceil(task_rows),
            control,
            read,
            |(len, cells, entries)| {
                for (column, values) in columns.iter_mut().zip(cells.chunks_exact(len)) {
                    column.values.extend_from_slice(values);
                }
                for (at, i, value) in entries {
                    columns[at as usize].rows.push(i);
                    columns[at as usize].values.push(value);
                }
            },
        )?;
        self.held.extend(new.iter().copied().zip(columns));
        if standardisation.intercept && new.contains(&0) {
            let rows = (0..if self.sparse { n as u32 } else { 0 }).collect();
            self.held.insert(0, Column { rows, values: vec![1.0; n] });
        }
        Ok(())
    }
}
