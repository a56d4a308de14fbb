//! A generalised inverse of a Hessian: the elimination of its large factors, and a [`Factor`] of
//! what remains.

use faer::{Mat, MatRef};

use super::factor::Factor;
use super::schur::{Elimination, SOLVE_REDUCTION};
use super::symmetric::Symmetric;
use crate::control::Control;
use crate::error::Result;

pub(crate) struct Inverse {
    /// Of the coordinates that are not eliminated.
    pub head: Factor,
    /// The elimination, and the Schur complement that it leaves.
    pub tail: Option<(Elimination, Symmetric)>,
}

impl From<Factor> for Inverse {
    fn from(head: Factor) -> Self {
        Self { head, tail: None }
    }
}

impl Inverse {
    /// Of a matrix with a tail, plus the diagonal `added`.
    pub(crate) fn eliminating(
        matrix: &Symmetric,
        added: &[f64],
        control: &Control,
    ) -> Result<Self> {
        let (elimination, schur) = Elimination::new(matrix, added, control)?;
        let whole: Vec<f64> = (0..matrix.head()).map(|j| matrix.get(j, j) + added[j]).collect();
        let head = Factor::of_remainder(&schur, &whole);
        elimination.remember(head.least_pivot());
        Ok(Self { head, tail: Some((elimination, schur)) })
    }

    pub(crate) fn solve(&self, rhs: &[f64], control: &Control) -> Result<Vec<f64>> {
        self.solve_roughly(rhs, SOLVE_REDUCTION, control)
    }

    /// [`Inverse::solve`], in which an iterative solve leaves the share `reduction` of its square.
    pub(crate) fn solve_roughly(
        &self,
        rhs: &[f64],
        reduction: f64,
        control: &Control,
    ) -> Result<Vec<f64>> {
        match &self.tail {
            None => Ok(self.head.solve(rhs)),
            Some((tail, _)) => {
                tail.complete(self.head.solve(&tail.reduce(rhs)), rhs, reduction, control)
            }
        }
    }

    fn extend(&self, head: Vec<f64>) -> Vec<f64> {
        match &self.tail {
            None => head,
            Some((tail, _)) => tail.extend(head),
        }
    }

    pub(crate) fn rank(&self) -> usize {
        self.head.rank() + self.tail.as_ref().map_or(0, |(tail, _)| tail.rank())
    }

    /// [`Factor::whitening`] of the head, with the effects that undo each column.
    pub(crate) fn whitening(&self) -> Mat<f64> {
        let head = self.head.whitening();
        if self.tail.is_some() { self.extended(head.as_ref()) } else { head }
    }

    /// Vectors in the head's coordinates, with the effects that undo each.
    pub(crate) fn extended(&self, head: MatRef<f64>) -> Mat<f64> {
        self.tail.as_ref().map_or_else(|| head.to_owned(), |(tail, _)| tail.extend_each(head))
    }

    /// `count` vectors `s`, one after another, with E[Σ (s·x)²] = xᵀH⁻¹x if `noise` has mean zero
    /// and variance one. A coordinate of which nothing is known gets a huge entry.
    pub(crate) fn sketch(
        &self,
        count: usize,
        mut noise: impl FnMut(usize, usize) -> f64,
    ) -> Vec<f64> {
        let (head, mut all) = (self.head.sketch(count, &mut noise), Vec::new());
        let Some((tail, _)) = &self.tail else { return head };
        for k in 0..count {
            let side = head.len() / count;
            let mut vector = tail.extend(head[k * side..][..side].to_vec());
            for (effect, &inverse) in vector[side..].iter_mut().zip(&tail.inverse) {
                *effect += noise(usize::MAX, k)
                    * if inverse > 0.0 { (inverse / count as f64).sqrt() } else { Factor::UNKNOWN };
            }
            all.append(&mut vector);
        }
        all
    }

    /// The levels without curvature.
    fn empty_levels(&self) -> impl Iterator<Item = usize> {
        self.tail.iter().flat_map(|(tail, schur)| {
            (schur.side()..).zip(&tail.inverse).filter(|(_, h)| **h == 0.0).map(|(j, _)| j)
        })
    }

    /// See [`Factor::null_vector`].
    pub(crate) fn null_vector(&self) -> Option<Vec<f64>> {
        let zeros = || self.empty_levels().next().map(|_| vec![0.0; self.head.side()]);
        let mut vector = self.extend(self.head.null_vector().or_else(zeros)?);
        self.empty_levels().for_each(|j| vector[j] = 1.0);
        Some(vector)
    }

    /// See [`Factor::undetermined`]. Of the eliminated levels it names only the empty ones.
    pub(crate) fn undetermined(&self) -> Vec<usize> {
        self.head.undetermined().into_iter().chain(self.empty_levels()).collect()
    }
}
