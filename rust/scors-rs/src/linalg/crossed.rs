//! Solving with the Gram matrix of several factors.
//!
//! The pivot's block is diagonal, so it drops out exactly. The Schur complement that it leaves on
//! the other levels is solved by conjugate gradients, for several right-hand sides at once.

use super::cross_tables::CrossTables;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::dispatch;
use crate::kernels::vector::axpy;
use crate::parallel;

/// The factors' effects are known only up to constants. This share of the diagonal keeps rounding
/// errors from growing along those directions.
const JITTER: f64 = 1e-12;
/// Without rounding, a solve needs at most one product for each level. It may take this many for
/// each, and the second number more.
const MOST_PRODUCTS: (usize, usize) = (10, 20_000);

pub(super) struct Crossed {
    pub tables: CrossTables,
    /// Of the other levels, less what the pivot's levels that meet only one of them explain.
    diagonal: Vec<f64>,
    preconditioner: Vec<f64>,
    /// The pivot's other levels, by the number of their cells, so that loops are predictable.
    bundles: Vec<Bundle>,
}

/// Levels of the pivot with `length` cells each, divided by the root of the level's diagonal.
#[derive(Default)]
struct Bundle {
    length: usize,
    others: Vec<u32>,
    cells: Vec<f64>,
}

/// Several solutions, with a row for each level. Only the levels before the pivot's have residuals.
pub(super) struct Solved {
    pub x: Vec<f64>,
    pub residuals: Vec<f64>,
}

impl Crossed {
    /// `inverse` is that of the Gram matrix's diagonal, `whole`.
    pub(super) fn new(tables: &CrossTables, whole: &[f64], inverse: &[f64]) -> Self {
        let mut left = whole[..tables.pattern.others()].to_vec();
        let mut diagonal: Vec<f64> = left.iter().map(|h| (1.0 + JITTER) * h).collect();
        let mut bundles: Vec<Bundle> = Vec::new();
        for (level, others, cells) in tables.pivot_rows() {
            for (&other, cell) in others.iter().zip(cells) {
                left[other as usize] -= cell * inverse[level] * cell;
            }
            if let ([other], [cell]) = (others, cells) {
                diagonal[*other as usize] -= cell * inverse[level] * cell;
                continue;
            }
            bundles.resize_with(bundles.len().max(others.len() + 1), Bundle::default);
            let (bundle, root) = (&mut bundles[others.len()], inverse[level].sqrt());
            bundle.length = others.len();
            bundle.others.extend(others);
            bundle.cells.extend(cells.iter().map(|cell| cell * root));
        }
        bundles.retain(|bundle| bundle.length > 0);
        // A level that the pivot explains has only rounding left, and stays where it is.
        let usable = |(&left, &all): (&f64, &f64)| {
            if left > 100.0 * JITTER * all { left.recip() } else { 0.0 }
        };
        let preconditioner = left.iter().zip(whole).map(usable).collect();
        Self { tables: tables.clone(), diagonal, preconditioner, bundles }
    }

    /// Solves for the columns of `rhs`, which has a row for each level, until each residual's
    /// square is `reduction` of its right-hand side's. `guess` is empty, or the first rows of a
    /// solution.
    pub(super) fn solve(
        &self,
        inverse: &[f64],
        (rhs, guess): (&[f64], &[f64]),
        reduction: f64,
        control: &Control,
    ) -> Result<Solved> {
        let (m, k) = (self.diagonal.len(), rhs.len() / inverse.len());
        let (mut x, mut residuals) = (vec![0.0; rhs.len()], rhs[..m * k].to_vec());
        dispatch!(|simd| for (level, others, cells) in self.tables.pivot_rows() {
            for (&other, cell) in others.iter().zip(cells) {
                let (from, to) = (&rhs[level * k..][..k], &mut residuals[other as usize * k..]);
                axpy(simd, -cell * inverse[level], from, to);
            }
        });
        let (sizes, firsts) =
            (squares(rhs, inverse, k), squares(&residuals, &self.preconditioner, k));
        // The pivot alone explains some columns, such as the intercept.
        let open: Vec<usize> = (0..k).filter(|&j| firsts[j] > reduction * sizes[j]).collect();
        // Eight columns share a product best, but two threads should each have some.
        let groups: Vec<&[usize]> = open.chunks(if open.len() > 8 { 8 } else { 4 }).collect();
        let (goals, reduced): (Vec<_>, _) =
            (sizes.iter().map(|size| reduction * size).collect(), residuals.clone());
        let work = |group: usize, control: &Control| {
            let (columns, given) = (groups[group], [&reduced[..], guess, &goals]);
            let found = match columns.len() {
                1 => self.iterate::<1>(columns, given, control),
                2..=4 => self.iterate::<4>(columns, given, control),
                _ => self.iterate::<8>(columns, given, control),
            };
            found.map(|found| (columns, found))
        };
        parallel::for_each_ordered(groups.len(), control, work, |(columns, found)| {
            for (to, from) in [(&mut x, found.x), (&mut residuals, found.residuals)] {
                for (to, from) in to.chunks_exact_mut(k).zip(from.chunks_exact(from.len() / m)) {
                    columns.iter().zip(from).for_each(|(&j, &value)| to[j] = value);
                }
            }
        })?;
        let (known, pivot) = x.split_at_mut(m * k);
        dispatch!(|simd| for (level, others, cells) in self.tables.pivot_rows() {
            let own = &mut pivot[(level - m) * k..][..k];
            axpy(simd, inverse[level], &rhs[level * k..][..k], own);
            for (&other, cell) in others.iter().zip(cells) {
                axpy(simd, -cell * inverse[level], &known[other as usize * k..][..k], own);
            }
        });
        Ok(Solved { x, residuals })
    }

    /// Conjugate gradients on up to `W` columns, until each residual's square is at its goal.
    fn iterate<const W: usize>(
        &self,
        columns: &[usize],
        [rhs, guess, goals]: [&[f64]; 3],
        control: &Control,
    ) -> Result<Solved> {
        let (m, zero, scales) = (self.diagonal.len(), [0.0; W], &self.preconditioner);
        let lanes = |all: &[f64], row: usize| -> [f64; W] {
            let entry = |&j: &usize| all.get(row * goals.len() + j).copied();
            std::array::from_fn(|at| columns.get(at).and_then(entry).unwrap_or(0.0))
        };
        let mut x: Vec<_> = (0..m).map(|o| lanes(guess, o)).collect();
        let (mut image, mut direction) = (vec![zero; m], vec![zero; m]);
        if !guess.is_empty() {
            self.apply(&x, &mut image);
        }
        let mut residual: Vec<_> = (0..m).map(|o| add(lanes(rhs, o), -1.0, image[o])).collect();
        let mut size =
            (0..m).fold(zero, |sum, o| add(sum, scales[o], times(residual[o], residual[o])));
        let (goal, mut kept) = (lanes(goals, 0), zero);
        for _ in 0..MOST_PRODUCTS.0 * m + MOST_PRODUCTS.1 {
            if !(0..W).any(|k| size[k] > goal[k]) {
                return Ok(Solved { x: x.into_flattened(), residuals: residual.into_flattened() });
            }
            control.poll()?;
            dispatch!(|_simd| for o in 0..m {
                direction[o] = add(times(kept, direction[o]), scales[o], residual[o]);
            });
            self.apply(&direction, &mut image);
            dispatch!(|_simd| {
                let (mut curvature, mut length, mut next) = (zero, zero, zero);
                for o in 0..m {
                    curvature = add(curvature, 1.0, times(direction[o], image[o]));
                }
                for k in (0..W).filter(|&k| size[k] > goal[k] && curvature[k] > 0.0) {
                    length[k] = size[k] / curvature[k];
                }
                for o in 0..m {
                    x[o] = add(x[o], 1.0, times(length, direction[o]));
                    residual[o] = add(residual[o], -1.0, times(length, image[o]));
                    next = add(next, scales[o], times(residual[o], residual[o]));
                }
                for k in 0..W {
                    (kept[k], size[k]) =
                        if length[k] > 0.0 { (next[k] / size[k], next[k]) } else { (0.0, 0.0) };
                }
            });
        }
        Err(Error::unsupported(
            "the solver for several large factors",
            "levels that so few rows connect",
            "merge or drop the levels that are linked most weakly, or leave a factor out",
        ))
    }

    /// The product with the Schur complement.
    fn apply<const W: usize>(&self, v: &[[f64; W]], out: &mut [[f64; W]]) {
        let out = &mut out[..v.len()];
        dispatch!(|_simd| {
            for ((out, v), &h) in out.iter_mut().zip(v).zip(&self.diagonal) {
                *out = times([h; W], *v);
            }
            for table in 0..self.tables.count() - 1 {
                add_product(self.tables.rows(table), v, out);
            }
            for Bundle { length, others, cells } in &self.bundles {
                for (others, cells) in others.chunks_exact(*length).zip(cells.chunks_exact(*length))
                {
                    let mut fitted = [0.0; W];
                    for (&o, &cell) in others.iter().zip(cells) {
                        fitted = add(fitted, cell, v[o as usize]);
                    }
                    for (&o, &cell) in others.iter().zip(cells) {
                        out[o as usize] = add(out[o as usize], -cell, fitted);
                    }
                }
            }
        });
    }
}

/// Adds the product of a table's `rows`, and of their transpose, with `v`.
#[inline(always)]
pub(super) fn add_product<'a, const W: usize>(
    rows: impl Iterator<Item = (usize, &'a [u32], &'a [f64])>,
    v: &[[f64; W]],
    out: &mut [[f64; W]],
) {
    for (level, others, cells) in rows {
        let (own, mut sum) = (v[level], out[level]);
        for (&o, &cell) in others.iter().zip(cells) {
            sum = add(sum, cell, v[o as usize]);
            out[o as usize] = add(out[o as usize], cell, own);
        }
        out[level] = sum;
    }
}

/// For each of `k` columns, the sum of its squares times the rows' `scales`.
fn squares(rows: &[f64], scales: &[f64], k: usize) -> Vec<f64> {
    let mut sums = vec![0.0; k];
    for (row, scale) in rows.chunks_exact(k.max(1)).zip(scales) {
        sums.iter_mut().zip(row).for_each(|(sum, x)| *sum += scale * x * x);
    }
    sums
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
