//! The weighted cross-tables of several factors, which are their Gram matrix off its diagonal.
//!
//! Levels are numbered through all the factors, and the last factor, the pivot, is the largest.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use crate::kernels::levels::scatter;

/// A level that a row lacks.
const NONE: u32 = u32::MAX;

/// One factor against all before it, as compressed rows.
#[derive(Debug)]
struct Table {
    /// The factor's first level, and where each of its levels' cells begin.
    first: usize,
    starts: Vec<u32>,
    /// Each cell's other level.
    others: Vec<u32>,
    /// For each earlier factor, each row's cell.
    cell_of_row: Vec<Vec<u32>>,
}

/// Which cells are filled. It depends on the codes alone, so every Newton step shares it.
#[derive(Debug)]
pub(crate) struct Pattern {
    tables: Vec<Table>,
    /// The rows in each level.
    pub(super) counts: Vec<f64>,
    pub(super) rank: OnceLock<usize>,
    last: Mutex<LastSolve>,
}

/// What one elimination leaves for the next.
#[derive(Debug, Default)]
pub(super) struct LastSolve {
    /// The solution for the border, in the levels before the pivot's.
    pub guess: Vec<f64>,
    /// The least share of a column that the effects and the other columns left unexplained.
    pub least_pivot: f64,
}

impl Pattern {
    /// `codes[f][i]` is row i's level in factor f, or `u32::MAX` if the row is to be left out.
    pub(crate) fn new(codes: &[Vec<u32>], sizes: &[usize]) -> Self {
        let firsts: Vec<usize> = (0..=sizes.len()).map(|f| sizes[..f].iter().sum()).collect();
        let mut counts = vec![0.0; firsts[sizes.len()]];
        for (codes, first) in codes.iter().zip(&firsts) {
            codes
                .iter()
                .filter(|&&code| code != NONE)
                .for_each(|&code| counts[first + code as usize] += 1.0);
        }
        let table = |f: usize| {
            // A counting sort puts each level's rows together.
            let (first, n) = (firsts[f], codes[f].len());
            let running =
                |end: &mut usize, &count: &f64| Some(std::mem::replace(end, *end + count as usize));
            let mut next: Vec<usize> =
                counts[first..firsts[f + 1]].iter().scan(0, running).collect();
            let mut sorted = vec![0; n];
            for (i, &code) in codes[f].iter().enumerate().filter(|(_, code)| **code != NONE) {
                sorted[next[code as usize]] = i as u32;
                next[code as usize] += 1;
            }
            let mut table = Table {
                first,
                starts: vec![0],
                others: Vec::new(),
                cell_of_row: vec![vec![NONE; n]; f],
            };
            let (mut last_cell, mut begin) = (vec![NONE; first], 0);
            for end in next {
                let start = table.others.len() as u32;
                for (g, cells) in table.cell_of_row.iter_mut().enumerate() {
                    for i in sorted[begin..end]
                        .iter()
                        .map(|&i| i as usize)
                        .filter(|&i| codes[g][i] != NONE)
                    {
                        let other = firsts[g] + codes[g][i] as usize;
                        if last_cell[other] == NONE || last_cell[other] < start {
                            last_cell[other] = table.others.len() as u32;
                            table.others.push(other as u32);
                        }
                        cells[i] = last_cell[other];
                    }
                }
                table.starts.push(table.others.len() as u32);
                begin = end;
            }
            table
        };
        Self {
            tables: (1..sizes.len()).map(table).collect(),
            counts,
            rank: OnceLock::new(),
            last: Mutex::default(),
        }
    }

    /// The first level of each factor after the first.
    pub(super) fn firsts(&self) -> impl DoubleEndedIterator<Item = usize> {
        self.tables.iter().map(|table| table.first)
    }

    /// The levels before the pivot's.
    pub(super) fn others(&self) -> usize {
        self.firsts().next_back().unwrap_or(0)
    }

    pub(super) fn last_solve(&self) -> MutexGuard<'_, LastSolve> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct CrossTables {
    pub(super) pattern: Arc<Pattern>,
    values: Arc<[Vec<f64>]>,
    /// Whether they only steer a Newton step, whose errors the next one corrects.
    pub(crate) is_for_step: bool,
}

impl CrossTables {
    /// The tables of rows with these weights.
    pub(crate) fn new(pattern: &Arc<Pattern>, weights: &[f64]) -> Self {
        let fill = |table: &Table| {
            let mut values = vec![0.0; table.others.len()];
            table.cell_of_row.iter().for_each(|cells| scatter(cells, weights, &mut values));
            values
        };
        let values = pattern.tables.iter().map(fill).collect();
        Self { pattern: pattern.clone(), values, is_for_step: false }
    }

    /// The tables that count the rows.
    pub(super) fn of_counts(pattern: &Arc<Pattern>) -> Self {
        Self::new(pattern, &vec![1.0; pattern.tables[0].cell_of_row[0].len()])
    }

    /// There is a table for each factor after the first.
    pub(super) fn count(&self) -> usize {
        self.values.len()
    }

    /// Each level of a table, with the earlier levels that it meets and their cells.
    #[inline(always)]
    pub(super) fn rows(&self, table: usize) -> impl Iterator<Item = (usize, &[u32], &[f64])> {
        let (table, values) = (&self.pattern.tables[table], &self.values[table]);
        (table.first..).zip(table.starts.windows(2)).map(
            #[inline(always)]
            |(level, ends)| {
                let cells = ends[0] as usize..ends[1] as usize;
                (level, &table.others[cells.clone()], &values[cells])
            },
        )
    }

    #[inline(always)]
    pub(super) fn pivot_rows(&self) -> impl Iterator<Item = (usize, &[u32], &[f64])> {
        self.rows(self.count() - 1)
    }
}
