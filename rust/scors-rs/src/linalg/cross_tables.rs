//! The weighted cross-tables of several factors, which are their Gram matrix off its diagonal.
//!
//! Levels are numbered through all the factors, and the last factor, the pivot, is the largest.
//! Its block is diagonal, so it drops out exactly. What remains is solved by conjugate gradients.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::control::Control;
use crate::error::Result;
use crate::kernels::dispatch;

/// A level that a row lacks.
const NONE: u32 = u32::MAX;
/// The factors' effects are known only up to constants. This share of the diagonal keeps rounding
/// errors from growing along those directions.
const JITTER: f64 = 1e-12;
const MOST_PRODUCTS: usize = 20_000;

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
    /// The last solution for the border, from which the next begins.
    pub(super) guess: Mutex<Vec<f64>>,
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
            guess: Mutex::default(),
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

    pub(super) fn take_guess(&self) -> Vec<f64> {
        std::mem::take(&mut self.guess.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct CrossTables {
    pub(super) pattern: Arc<Pattern>,
    values: Vec<Vec<f64>>,
}

impl CrossTables {
    /// The tables of rows with these weights.
    pub(crate) fn new(pattern: &Arc<Pattern>, weight: impl Fn(usize) -> f64) -> Self {
        let fill = |table: &Table| {
            let mut values = vec![0.0; table.others.len()];
            for (i, &cell) in table.cell_of_row.iter().flat_map(|cells| cells.iter().enumerate()) {
                values.get_mut(cell as usize).into_iter().for_each(|value| *value += weight(i));
            }
            values
        };
        Self { pattern: pattern.clone(), values: pattern.tables.iter().map(fill).collect() }
    }

    /// Each level of the tables in `which`, with the earlier levels that it meets and their cells.
    #[inline(always)]
    pub(super) fn rows(&self, which: Which) -> impl Iterator<Item = (usize, &[u32], &[f64])> {
        let pivot = self.values.len() - 1;
        let tables = self.pattern.tables.iter().zip(&self.values).enumerate();
        let tables = tables.filter(move |(at, _)| {
            which == Which::All || (*at == pivot) == (which == Which::Pivot)
        });
        tables.flat_map(|(_, (table, values))| {
            (table.first..).zip(table.starts.windows(2)).map(|(level, ends)| {
                let cells = ends[0] as usize..ends[1] as usize;
                (level, &table.others[cells.clone()], &values[cells])
            })
        })
    }

    /// Adds the product of the tables in `which`, and of their transposes, with `v`.
    #[inline(always)]
    pub(super) fn add_product<const W: usize>(
        &self,
        which: Which,
        v: &[[f64; W]],
        out: &mut [[f64; W]],
    ) {
        for (level, others, cells) in self.rows(which) {
            out[level] = add(out[level], 1.0, gather(others, cells, v));
            scatter(others, cells, v[level], out);
        }
    }

    /// Solves with the whole Gram matrix for `W` right-hand sides at once, until each residual's
    /// square is `reduction` of its right-hand side's. `x` holds a guess for the levels before the
    /// pivot's. `inverse` is that of `diagonal`.
    pub(super) fn solve<const W: usize>(
        &self,
        (diagonal, inverse): (&[f64], &[f64]),
        rhs: &[[f64; W]],
        x: &mut [[f64; W]],
        reduction: f64,
        control: &Control,
    ) -> Result<()> {
        let (m, zero) = (self.pattern.others(), [0.0; W]);
        let mut reduced: Vec<f64> = diagonal[..m].to_vec();
        for (level, others, cells) in self.rows(Which::Pivot) {
            others
                .iter()
                .zip(cells)
                .for_each(|(&o, t)| reduced[o as usize] -= t * t * inverse[level]);
        }
        // A level that the pivot explains has only rounding left, and stays where it is.
        let usable = |(&left, &all): (&f64, &f64)| {
            if left > 100.0 * JITTER * all { left.recip() } else { 0.0 }
        };
        let preconditioner: Vec<f64> = reduced.iter().zip(diagonal).map(usable).collect();
        // The product with the Schur complement, after the pivot's levels are fitted to `given`.
        let apply = |v: &[[f64; W]], given: Option<&[[f64; W]]>, out: &mut [[f64; W]]| {
            dispatch!(|_simd| {
                (0..m).for_each(|o| out[o] = add(zero, (1.0 + JITTER) * diagonal[o], v[o]));
                self.add_product(Which::Others, v, out);
                for (level, others, cells) in self.rows(Which::Pivot) {
                    let left = add(
                        given.map_or(zero, |given| given[level]),
                        -1.0,
                        gather(others, cells, v),
                    );
                    scatter(others, cells, add(zero, inverse[level], left), out);
                }
            })
        };
        let lanes = |f: &dyn Fn(usize) -> f64| -> [f64; W] { std::array::from_fn(f) };
        let inner = |a: &[[f64; W]], b: &[[f64; W]], weight: Option<&[f64]>| {
            let term =
                |o: usize| add(zero, weight.map_or(1.0, |weight| weight[o]), times(a[o], b[o]));
            (0..a.len()).fold(zero, |sum, o| add(sum, 1.0, term(o)))
        };
        let mut image = vec![zero; m];
        apply(x, Some(rhs), &mut image);
        let mut residual: Vec<_> = (0..m).map(|o| add(rhs[o], -1.0, image[o])).collect();
        let mut direction: Vec<_> =
            (0..m).map(|o| add(zero, preconditioner[o], residual[o])).collect();
        let (goal, mut size) = (
            add(zero, reduction, inner(rhs, rhs, Some(inverse))),
            inner(&residual, &direction, None),
        );
        for _ in 0..MOST_PRODUCTS {
            if !(0..W).any(|k| size[k] > goal[k]) {
                break;
            }
            control.poll()?;
            apply(&direction, None, &mut image);
            let curvature = inner(&direction, &image, None);
            let is_moving = |k: usize| size[k] > goal[k] && curvature[k] > 0.0;
            let length = lanes(&|k| if is_moving(k) { size[k] / curvature[k] } else { 0.0 });
            for o in 0..m {
                x[o] = add(x[o], 1.0, times(length, direction[o]));
                residual[o] = add(residual[o], -1.0, times(length, image[o]));
            }
            let next = inner(&residual, &residual, Some(&preconditioner));
            let kept = lanes(&|k| if is_moving(k) { next[k] / size[k] } else { 0.0 });
            (0..m).for_each(|o| {
                direction[o] = add(times(kept, direction[o]), preconditioner[o], residual[o])
            });
            size = lanes(&|k| if is_moving(k) { next[k] } else { 0.0 });
        }
        for (level, others, cells) in self.rows(Which::Pivot) {
            x[level] = add(zero, inverse[level], add(rhs[level], -1.0, gather(others, cells, x)));
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Which {
    All,
    Pivot,
    Others,
}

/// `a + scale * b`.
#[inline(always)]
fn add<const W: usize>(mut a: [f64; W], scale: f64, b: [f64; W]) -> [f64; W] {
    (0..W).for_each(|k| a[k] += scale * b[k]);
    a
}

#[inline(always)]
fn times<const W: usize>(mut a: [f64; W], b: [f64; W]) -> [f64; W] {
    (0..W).for_each(|k| a[k] *= b[k]);
    a
}

#[inline(always)]
fn gather<const W: usize>(others: &[u32], cells: &[f64], v: &[[f64; W]]) -> [f64; W] {
    others.iter().zip(cells).fold([0.0; W], |sum, (&o, &cell)| add(sum, cell, v[o as usize]))
}

#[inline(always)]
fn scatter<const W: usize>(others: &[u32], cells: &[f64], value: [f64; W], out: &mut [[f64; W]]) {
    others
        .iter()
        .zip(cells)
        .for_each(|(&o, &cell)| out[o as usize] = add(out[o as usize], cell, value));
}
