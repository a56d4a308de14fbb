//! Eliminating the levels of large factors from H = [A Bᵀ; B D].
//!
//! With Z = D⁻¹B, the other coordinates have the Schur complement S = A − BᵀZ, and H⁻¹ has S⁻¹ in
//! their corner. D is diagonal for one factor, and has cross-tables for several.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::cross_tables::CrossTables;
use super::crossed::{Crossed, Solved};
use super::factor::rank_above;
use super::symmetric::{Symmetric, Tail};
use super::{product, reciprocals};
use crate::control::Control;
use crate::error::Result;
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, axpy, dot};

/// The share of its square that the iterative solve for Z leaves. It must tell a column that the
/// effects explain from one that they nearly do.
const BORDER_REDUCTION: f64 = 1e-17;
/// Once that is known, a Newton step needs only this share of what is left of the weakest column.
const STEP_BORDER_REDUCTION: f64 = 1e-7;
/// The same share for any other right-hand side, unless its caller needs less.
pub(crate) const SOLVE_REDUCTION: f64 = 1e-11;

pub(crate) struct Elimination {
    head: usize,
    /// Z, with a row for each level.
    regression: Vec<f64>,
    pub(super) inverse: Vec<f64>,
    cross: Option<Crossed>,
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
        let inverse = reciprocals(&diagonal);
        let cross = cross.as_ref().map(|tables| Crossed::new(tables, &diagonal, &inverse));
        let Solved { x: regression, residuals } = match &cross {
            Some(cross) => regress(cross, &inverse, border, control)?,
            None => {
                let mut x = Vec::with_capacity(border.len());
                for (row, inverse) in border.chunks_exact(head.max(1)).zip(&inverse) {
                    x.extend(row.iter().map(|b| b * inverse));
                }
                Solved { x, residuals: Vec::new() }
            }
        };
        let [b, z] =
            [border, &regression].map(|rows| MatRef::from_row_major_slice(rows, levels, head));
        // With the residuals' term, the error in S is the square of the error in Z.
        let unsolved = residuals.len() / head.max(1);
        let residuals = MatRef::from_row_major_slice(&residuals, unsolved, head);
        let explained =
            product(b.transpose(), z) + product(residuals.transpose(), z.get(..unsolved, ..));
        let entry = |i, j| {
            matrix.get(i, j) + f64::from(i == j) * added[i]
                - 0.5 * (explained[(i, j)] + explained[(j, i)])
        };
        let schur = Symmetric::from_fn(head, entry);
        Ok((Self { head, regression, inverse, cross }, schur))
    }

    /// Tells the next elimination of the same rows how near to singular S was.
    pub(super) fn remember(&self, least_pivot: f64) {
        self.cross.iter().for_each(|c| c.tables.pattern.last_solve().least_pivot = least_pivot);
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

    /// [`Elimination::extend`] for each column.
    pub(super) fn extend_each(&self, x: MatRef<f64>) -> Mat<f64> {
        let z = MatRef::from_row_major_slice(&self.regression, self.inverse.len(), self.head);
        let mut all = Mat::zeros(self.head + z.nrows(), x.ncols());
        let (mut head, tail) = all.as_mut().split_at_row_mut(self.head);
        head.copy_from(x);
        matmul(tail, Accum::Replace, z, x, -1.0, Par::Seq);
        all
    }

    /// The solution of H with `rhs` whose other coordinates are `x`. An iterative solve leaves the
    /// share `reduction` of its square.
    pub(crate) fn complete(
        &self,
        x: Vec<f64>,
        rhs: &[f64],
        reduction: f64,
        control: &Control,
    ) -> Result<Vec<f64>> {
        let (mut x, rhs) = (self.extend(x), &rhs[self.head..]);
        let effects = match &self.cross {
            None => rhs.iter().zip(&self.inverse).map(|(r, h)| r * h).collect(),
            Some(cross) => cross.solve(&self.inverse, (rhs, &[]), reduction, control)?.x,
        };
        add_scaled(1.0, &effects, &mut x[self.head..]);
        Ok(x)
    }

    /// The rank of D. With three or more factors and too many levels for a dense matrix, it counts
    /// only the dependencies between each factor and the largest, and so may be too high.
    pub(super) fn rank(&self) -> usize {
        /// Levels whose dense Schur complement can be factorised in a fraction of a second.
        const MOST_DENSE: usize = 1500;
        /// In rows. A chain of single rows through all those levels leaves 30 times as much, and
        /// rounding with 10⁹ rows a hundredth.
        const LEAST_PIVOT: f64 = 1e-5;
        let Some(Crossed { tables: CrossTables { pattern, .. }, .. }) = &self.cross else {
            return self.inverse.iter().filter(|&&inverse| inverse > 0.0).count();
        };
        *pattern.rank.get_or_init(|| {
            let (counts, tables, m) =
                (&pattern.counts, CrossTables::of_counts(pattern), pattern.others());
            let filled = |counts: &[f64]| counts.iter().filter(|&&count| count > 0.0).count();
            if pattern.firsts().count() == 1 || m > MOST_DENSE {
                return filled(&counts[m..]) + links(&tables);
            }
            let mut schur = Mat::zeros(m, m);
            (0..m).for_each(|j| schur[(j, j)] = counts[j]);
            for (level, others, cells) in (0..tables.count()).flat_map(|at| tables.rows(at)) {
                for (&a, s) in others.iter().zip(cells) {
                    let column = schur.col_as_slice_mut(a as usize);
                    if level < m {
                        column[level] += s;
                    }
                    let later = others.iter().zip(cells).filter(|&(&b, _)| level >= m && b >= a);
                    later.for_each(|(&b, t)| column[b as usize] -= s * t / counts[level]);
                }
            }
            filled(&counts[m..]) + rank_above(schur, LEAST_PIVOT)
        })
    }
}

/// Z for several factors, from the last Z of the same rows.
fn regress(cross: &Crossed, inverse: &[f64], border: &[f64], control: &Control) -> Result<Solved> {
    let CrossTables { pattern, is_for_step, .. } = &cross.tables;
    let last = std::mem::take(&mut *pattern.last_solve());
    let enough = if *is_for_step { STEP_BORDER_REDUCTION * last.least_pivot } else { 0.0 };
    let solved =
        cross.solve(inverse, (border, &last.guess), enough.max(BORDER_REDUCTION), control)?;
    pattern.last_solve().guess = solved.x[..solved.residuals.len()].to_vec();
    Ok(solved)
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
    for (_, others, _) in tables.pivot_rows() {
        for pair in others.windows(2).filter(|pair| factor(pair[0]) == factor(pair[1])) {
            let [a, b] = [pair[0], pair[1]].map(|level| root(&mut parents, level as usize));
            parents[a] = b;
            links += usize::from(a != b);
        }
    }
    links
}
