//! Eliminating the levels of large factors from H = [A Bᵀ; B D].
//!
//! With Z = D⁻¹B, the other coordinates have the Schur complement S = A − BᵀZ, and H⁻¹ has S⁻¹ in
//! their corner. D is diagonal for one factor, and has cross-tables for several.

use faer::MatRef;

use super::cross_tables::{CrossTables, Which};
use super::symmetric::{Symmetric, Tail};
use super::{product, reciprocals};
use crate::control::Control;
use crate::error::Result;
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, axpy, dot};
use crate::parallel;

/// Columns of the border that share the work of one iterative solve.
const WIDTH: usize = 8;
/// The share of its square that an iterative solve leaves. The border's must tell a column that the
/// effects explain from one that they nearly do. A Newton step's is corrected by the next.
const BORDER_REDUCTION: f64 = 1e-17;
const STEP_REDUCTION: f64 = 1e-11;

pub(crate) struct Elimination {
    head: usize,
    /// Z, with a row for each level.
    regression: Vec<f64>,
    diagonal: Vec<f64>,
    pub(super) inverse: Vec<f64>,
    pub(super) cross: Option<CrossTables>,
}

impl Elimination {
    /// The elimination of the tail of `matrix` plus the diagonal `added`, and S.
    pub(crate) fn new(
        matrix: &Symmetric,
        added: &[f64],
        control: &Control,
    ) -> Result<(Self, Symmetric)> {
        let (head, Tail { border, diagonal, cross }) = (matrix.head(), &matrix.tail);
        let (diagonal, levels) = (super::moved(diagonal, 1.0, &added[head..]), diagonal.len());
        let (inverse, mut regression) = (reciprocals(&diagonal), border.clone());
        if let Some(cross) = cross {
            let (guess, mut next) = (cross.pattern.take_guess(), 0);
            let solve = |group: usize, control: &Control| {
                let lanes = |all: &[f64], level: usize| -> [f64; WIDTH] {
                    let row = all.get(level * head..(level + 1) * head).unwrap_or_default();
                    std::array::from_fn(|k| row.get(group * WIDTH + k).copied().unwrap_or(0.0))
                };
                let rhs: Vec<_> = (0..levels).map(|level| lanes(border, level)).collect();
                let mut x: Vec<_> = (0..levels).map(|level| lanes(&guess, level)).collect();
                cross
                    .solve((&diagonal, &inverse), &rhs, &mut x, BORDER_REDUCTION, control)
                    .map(|()| x)
            };
            parallel::for_each_ordered(head.div_ceil(WIDTH), control, solve, |solved| {
                for (row, solved) in regression.chunks_exact_mut(head).zip(solved) {
                    row[next..].iter_mut().zip(solved).for_each(|(to, from)| *to = from);
                }
                next += WIDTH;
            })?;
            if let Ok(mut guess) = cross.pattern.guess.lock() {
                *guess = regression[..cross.pattern.others() * head].to_vec();
            }
        } else {
            for (row, inverse) in regression.chunks_exact_mut(head.max(1)).zip(&inverse) {
                row.iter_mut().for_each(|z| *z *= inverse);
            }
        }
        let [b, z] =
            [border, &regression].map(|rows| MatRef::from_row_major_slice(rows, levels, head));
        let explained = product(b.transpose(), z);
        let entry = |i, j| {
            matrix.get(i, j) + f64::from(i == j) * added[i]
                - 0.5 * (explained[(i, j)] + explained[(j, i)])
        };
        let schur = Symmetric::from_fn(head, entry);
        Ok((Self { head, regression, diagonal, inverse, cross: cross.clone() }, schur))
    }

    /// The right-hand side of S that goes with `rhs` of H.
    pub(crate) fn reduce(&self, rhs: &[f64]) -> Vec<f64> {
        let mut reduced = rhs[..self.head].to_vec();
        dispatch!(|simd| for (row, &r) in
            self.regression.chunks_exact(self.head.max(1)).zip(&rhs[self.head..])
        {
            axpy(simd, -r, row, &mut reduced);
        });
        reduced
    }

    /// Appends to `x` the effects that best undo it: −Z x.
    pub(super) fn extend(&self, mut x: Vec<f64>) -> Vec<f64> {
        x.resize(self.head + self.inverse.len(), 0.0);
        let (head, tail) = x.split_at_mut(self.head);
        dispatch!(|simd| for (effect, row) in
            tail.iter_mut().zip(self.regression.chunks_exact(self.head.max(1)))
        {
            *effect = -dot(simd, row, head);
        });
        x
    }

    /// The solution of H with `rhs` whose other coordinates are `x`.
    pub(crate) fn complete(&self, x: Vec<f64>, rhs: &[f64], control: &Control) -> Result<Vec<f64>> {
        let (mut x, rhs) = (self.extend(x), &rhs[self.head..]);
        let mut effects = vec![0.0; rhs.len()];
        match &self.cross {
            None => {
                effects.iter_mut().zip(rhs).zip(&self.inverse).for_each(|((x, r), h)| *x = r * h)
            }
            Some(cross) => {
                let (rhs, effects) = (rhs.as_chunks::<1>().0, effects.as_chunks_mut().0);
                cross.solve(
                    (&self.diagonal, &self.inverse),
                    rhs,
                    effects,
                    STEP_REDUCTION,
                    control,
                )?;
            }
        }
        add_scaled(1.0, &effects, &mut x[self.head..]);
        Ok(x)
    }

    /// The rank of D. With three or more factors and too many levels for `dense_rank`, it counts
    /// only the dependencies between each factor and the largest, and so may be too high.
    pub(super) fn rank(&self, dense_rank: impl FnOnce(Symmetric, &[f64]) -> usize) -> usize {
        /// Levels whose dense Schur complement can be factorised in a fraction of a second.
        const MOST_DENSE: usize = 1500;
        let Some(CrossTables { pattern, .. }) = &self.cross else {
            return self.inverse.iter().filter(|&&inverse| inverse > 0.0).count();
        };
        *pattern.rank.get_or_init(|| {
            let (counts, tables, m) =
                (&pattern.counts, CrossTables::new(pattern, |_| 1.0), pattern.others());
            let filled = |counts: &[f64]| counts.iter().filter(|&&count| count > 0.0).count();
            if pattern.firsts().count() == 1 || m > MOST_DENSE {
                return filled(&counts[m..]) + links(&tables);
            }
            let mut schur = Symmetric::from_fn(m, |i, j| f64::from(i == j) * counts[i]);
            for (level, others, cells) in tables.rows(Which::All) {
                for (&a, s) in others.iter().zip(cells) {
                    let row = schur.upper_mut(a as usize);
                    if level < m {
                        row[level - a as usize] += s;
                    }
                    let later = others.iter().zip(cells).filter(|&(&b, _)| level >= m && b >= a);
                    later.for_each(|(b, t)| row[(b - a) as usize] -= s * t / counts[level]);
                }
            }
            filled(&counts[m..]) + dense_rank(schur, &counts[..m])
        })
    }
}

/// What the other factors add to the pivot's rank: for each, its levels less its groups of levels
/// that the pivot connects.
fn links(tables: &CrossTables) -> usize {
    fn root(parents: &mut [usize], mut level: usize) -> usize {
        while parents[level] != level {
            parents[level] = parents[parents[level]];
            level = parents[level];
        }
        level
    }
    let (mut parents, mut links): (Vec<usize>, _) = ((0..tables.pattern.others()).collect(), 0);
    let factor =
        |level: u32| tables.pattern.firsts().filter(|&first| first <= level as usize).count();
    for (_, others, _) in tables.rows(Which::Pivot) {
        for pair in others.windows(2).filter(|pair| factor(pair[0]) == factor(pair[1])) {
            let [a, b] = [pair[0], pair[1]].map(|level| root(&mut parents, level as usize));
            parents[a] = b;
            links += usize::from(a != b);
        }
    }
    links
}
