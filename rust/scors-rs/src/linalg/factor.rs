//! A Cholesky factor that also serves a singular matrix, and knows where it is singular.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::{llt, llt_pivoting};
use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{Mat, MatMut, MatRef, Par};

use super::product;
use super::root::Root;
use super::symmetric::Symmetric;
use crate::kernels::dispatch;
use crate::kernels::vector::{axpy, dot};

/// With the diagonal scaled to one, a plain factorisation is trusted down to this pivot.
const TRUSTED_PIVOT: f64 = 1e-9;
/// A pivot below this cannot be told from the rounding of a long sum of products.
const ZERO_PIVOT: f64 = 2e-13;
/// The same for a Schur complement, which is the difference of two such sums.
const ZERO_REMAINDER: f64 = 1e-11;
/// The same for a QR factor, whose pivots are the square roots and carry twice the digits.
const ZERO_QR_PIVOT: f64 = 1e-22;
/// A diagonal entry below this has underflowed, and its reciprocal could overflow.
pub(crate) const NO_CURVATURE: f64 = 1e-300;
/// A null vector's entry below this is rounding.
const ZERO_ENTRY: f64 = 1e-6;

/// The pseudo-inverse of a positive semi-definite matrix, taken with its diagonal scaled to one,
/// so that neither the rank nor the solution depends on the units of a coordinate.
pub(crate) struct Factor {
    side: usize,
    /// The coordinates with a positive diagonal, in pivot order, and their scales.
    order: Vec<(usize, f64)>,
    /// The factor of the first `rank` of them.
    lower: Mat<f64>,
    null: Option<NullSpace>,
}

/// The null vectors are the columns of `[-top; I]`.
struct NullSpace {
    top: Mat<f64>,
    /// The factor of their Gram matrix.
    lower: Mat<f64>,
}

fn cholesky(matrix: &mut Mat<f64>) -> bool {
    let (par, params) = (Par::Seq, Default::default());
    let scratch = llt::factor::cholesky_in_place_scratch::<f64>(matrix.nrows(), par, params);
    let mut scratch = MemBuffer::new(scratch);
    let stack = MemStack::new(&mut scratch);
    llt::factor::cholesky_in_place(matrix.as_mut(), Default::default(), par, stack, params).is_ok()
}

/// The pivots above `least` of a positive semi-definite matrix, of which the lower triangle is
/// given.
pub(super) fn rank_above(mut matrix: Mat<f64>, least: f64) -> usize {
    let (side, par, params) = (matrix.nrows(), Par::Seq, Default::default());
    let mut scratch =
        MemBuffer::new(llt::factor::cholesky_in_place_scratch::<f64>(side, par, params));
    /// In the place of a small pivot, this takes its coordinate out of the rest.
    const HUGE_PIVOT: f64 = 1e30;
    let drop = llt::factor::LltRegularization {
        dynamic_regularization_delta: HUGE_PIVOT,
        dynamic_regularization_epsilon: least,
    };
    let stack = MemStack::new(&mut scratch);
    llt::factor::cholesky_in_place(matrix.as_mut(), drop, par, stack, params)
        .map_or(side, |info| side - info.dynamic_regularization_count)
}

/// `L⁻ᵀ rhs` in place, after `L⁻¹` if `both`.
fn substitute(lower: &Mat<f64>, mut rhs: MatMut<f64>, both: bool) {
    let n = lower.nrows();
    // faer's blocked solver pays only with many columns.
    if rhs.ncols() > 4 {
        if both {
            solve_lower_triangular_in_place(lower.as_ref(), rhs.as_mut(), Par::Seq);
        }
        return solve_upper_triangular_in_place(lower.transpose(), rhs, Par::Seq);
    }
    for mut column in rhs.col_iter_mut() {
        let mut x: Vec<f64> = column.as_ref().iter().copied().collect();
        dispatch!(|simd| {
            for j in 0..if both { n } else { 0 } {
                let l = lower.col_as_slice(j);
                x[j] /= l[j];
                axpy(simd, -x[j], &l[j + 1..], &mut x[j + 1..]);
            }
            for j in (0..n).rev() {
                let l = lower.col_as_slice(j);
                x[j] = (x[j] - dot(simd, &l[j + 1..], &x[j + 1..])) / l[j];
            }
        });
        column.copy_from(faer::ColRef::from_slice(&x));
    }
}

impl Symmetric {
    pub(crate) fn is_positive_definite(&self) -> bool {
        cholesky(&mut self.to_mat())
    }
}

impl Factor {
    /// In a sketch, the entry of a coordinate of which nothing is known.
    pub(super) const UNKNOWN: f64 = 1e40;

    /// Of a matrix without a tail.
    pub(crate) fn new(matrix: &Symmetric) -> Self {
        Self::scaled_by(matrix, &matrix.diagonal(), ZERO_PIVOT)
    }

    /// Of a Schur complement, whose pivots are judged against the diagonal of the `whole` matrix.
    pub(super) fn of_remainder(matrix: &Symmetric, whole: &[f64]) -> Self {
        Self::scaled_by(matrix, whole, ZERO_REMAINDER)
    }

    fn scaled_by(matrix: &Symmetric, diagonal: &[f64], zero: f64) -> Self {
        let side = matrix.side();
        let order: Vec<_> = (0..side)
            .filter(|&j| matrix.get(j, j) > NO_CURVATURE.max(zero * diagonal[j]))
            .map(|j| (j, diagonal[j].sqrt().recip()))
            .collect();
        let n = order.len();
        let scaled = || {
            let mut scaled = Mat::zeros(n, n);
            for (b, &(j, t)) in order.iter().enumerate() {
                let (row, out) = (matrix.upper(j), &mut scaled.col_as_slice_mut(b)[b..]);
                out.iter_mut()
                    .zip(&order[b..])
                    .for_each(|(out, &(i, s))| *out = row[i - j] * t * s);
            }
            scaled
        };
        let mut lower = scaled();
        if cholesky(&mut lower) && (0..n).all(|j| lower[(j, j)].powi(2) > TRUSTED_PIVOT) {
            return Self { side, order, lower, null: None };
        }
        Self::pivoted(side, &order, scaled(), zero)
    }

    fn pivoted(side: usize, order: &[(usize, f64)], mut matrix: Mat<f64>, zero: f64) -> Self {
        use llt_pivoting::factor::{cholesky_in_place, cholesky_in_place_scratch};
        let (n, par, params) = (order.len(), Par::Seq, Default::default());
        let (mut forward, mut back) = (vec![0usize; n], vec![0; n]);
        let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<usize, f64>(n, par, params));
        let stack = MemStack::new(&mut scratch);
        let found = cholesky_in_place(matrix.as_mut(), &mut forward, &mut back, par, stack, params)
            .map_or(0, |(info, _)| info.rank);
        let order = forward.iter().map(|&at| order[at]).collect();
        Self::truncated(side, order, matrix.get(.., ..found), zero)
    }

    /// The factor of AᵀA, by a pivoted QR factorisation of the rows A of `root`.
    pub(crate) fn from_root(root: Root) -> Self {
        let rows = root.rows();
        let lengths = rows.col_iter().map(|column| column.norm_l2()).enumerate();
        let order: Vec<_> =
            lengths.filter(|(_, l)| l * l > NO_CURVATURE).map(|(j, l)| (j, l.recip())).collect();
        let qr = Mat::from_fn(rows.nrows(), order.len(), |i, a| rows[(i, order[a].0)] * order[a].1)
            .col_piv_qr();
        let order = qr.P().arrays().0.iter().map(|&at| order[at]).collect();
        Self::truncated(rows.ncols(), order, qr.thin_R().transpose(), ZERO_QR_PIVOT)
    }

    /// From the first columns of a pivoted lower factor, up to the first pivot below `zero`.
    fn truncated(side: usize, order: Vec<(usize, f64)>, columns: MatRef<f64>, zero: f64) -> Self {
        let rank = (0..columns.ncols()).take_while(|&j| columns[(j, j)].powi(2) > zero).count();
        let lower = columns.get(..rank, ..rank).to_owned();
        let null = (rank < order.len()).then(|| {
            let mut top = columns.get(rank.., ..rank).transpose().to_owned();
            substitute(&lower, top.as_mut(), false);
            let mut gram = product(top.transpose(), top.as_ref());
            (0..gram.nrows()).for_each(|j| gram[(j, j)] += 1.0);
            cholesky(&mut gram);
            NullSpace { top, lower: gram }
        });
        Self { side, order, lower, null }
    }

    /// Whether the normal equations keep enough digits of every pivot that is not zero.
    pub(crate) fn is_accurate(&self) -> bool {
        (0..self.rank()).all(|j| self.lower[(j, j)].powi(2) > TRUSTED_PIVOT)
    }

    /// A mixture of all the null vectors, of about unit length in the scaled coordinates.
    pub(crate) fn null_vector(&self) -> Option<Vec<f64>> {
        // Irregular shares, so that no pattern in the columns makes them cancel.
        let share = |j: usize| (j as f64 + 1.0).sin();
        let mut scaled = Mat::from_fn(self.order.len(), 1, |a, _| share(a));
        if let Some(null) = &self.null {
            let head = -product(null.top.as_ref(), scaled.get(self.rank().., ..));
            scaled.get_mut(..self.rank(), ..).copy_from(head);
        }
        let scale = if self.null.is_some() { scaled.norm_l2().recip() } else { 0.0 };
        let mut vector: Vec<f64> = (0..self.side).map(share).collect();
        self.order
            .iter()
            .enumerate()
            .for_each(|(a, &(j, s))| vector[j] = scale * s * scaled[(a, 0)]);
        (self.rank() < self.side).then_some(vector)
    }

    /// The coordinates whose variance is inflated beyond what the normal equations can resolve.
    pub(crate) fn barely_determined(&self) -> Vec<usize> {
        let inverse = self.inverse();
        let inflated = self.order.iter().filter(|&&(j, s)| inverse[(j, j)] * ZERO_PIVOT > s * s);
        inflated.map(|&(j, _)| j).collect()
    }

    pub(crate) fn side(&self) -> usize {
        self.side
    }

    /// The least scaled pivot, which is zero if the matrix is singular.
    pub(super) fn least_pivot(&self) -> f64 {
        let pivots = (0..self.rank()).map(|j| self.lower[(j, j)].powi(2));
        pivots.fold(f64::from(self.rank() == self.side), f64::min)
    }

    pub(crate) fn rank(&self) -> usize {
        self.lower.nrows()
    }

    /// Removes from each column its part in the null space.
    fn project(&self, columns: &mut Mat<f64>) {
        let Some(null) = &self.null else { return };
        let (mut head, mut tail) = columns.as_mut().split_at_row_mut(self.rank());
        let mut share = &tail - product(null.top.transpose(), head.as_ref());
        substitute(&null.lower, share.as_mut(), true);
        head += product(null.top.as_ref(), share.as_ref());
        tail -= share;
    }

    fn unscale(&self, scaled: &Mat<f64>) -> Mat<f64> {
        let mut out = Mat::zeros(self.side, scaled.ncols());
        for k in 0..scaled.ncols() {
            let out = out.col_as_slice_mut(k);
            self.order.iter().zip(scaled.col_as_slice(k)).for_each(|(&(j, s), x)| out[j] = s * x);
        }
        out
    }

    pub(crate) fn solve_columns(&self, rhs: MatRef<f64>) -> Mat<f64> {
        let entry = |a: usize, k| self.order[a].1 * rhs[(self.order[a].0, k)];
        let mut x = Mat::from_fn(self.order.len(), rhs.ncols(), entry);
        self.project(&mut x);
        let (head, mut tail) = x.as_mut().split_at_row_mut(self.rank());
        substitute(&self.lower, head, true);
        tail.fill(0.0);
        self.project(&mut x);
        self.unscale(&x)
    }

    pub(crate) fn solve(&self, rhs: &[f64]) -> Vec<f64> {
        let rhs = MatRef::from_column_major_slice(rhs, self.side, 1);
        self.solve_columns(rhs).col_as_slice(0).to_vec()
    }

    pub(crate) fn inverse(&self) -> Mat<f64> {
        self.solve_columns(Mat::identity(self.side, self.side).as_ref())
    }

    /// A matrix Z with a column for each of the rank's dimensions, such that ZᵀAZ = I.
    pub(crate) fn whitening(&self) -> Mat<f64> {
        let mut scaled = Mat::identity(self.rank(), self.rank());
        substitute(&self.lower, scaled.as_mut(), false);
        self.unscale(&scaled)
    }

    /// `count` vectors `s`, one after another, with E[Σ (s·x)²] = xᵀ A⁻¹ x if `noise` has mean
    /// zero and variance one. A coordinate of which nothing is known gets a huge entry.
    pub(crate) fn sketch(
        &self,
        count: usize,
        mut noise: impl FnMut(usize, usize) -> f64,
    ) -> Vec<f64> {
        let scale = (count as f64).sqrt().recip();
        let mut x = Mat::from_fn(self.rank(), count, |j, k| scale * noise(j, k));
        substitute(&self.lower, x.as_mut(), false);
        let mut out = Vec::with_capacity(count * self.side);
        for k in 0..count {
            let mut vector: Vec<f64> =
                (0..self.side).map(|j| Self::UNKNOWN * noise(j, k)).collect();
            self.order.iter().for_each(|&(j, _)| vector[j] = 0.0);
            self.order.iter().zip(x.col_as_slice(k)).for_each(|(&(j, s), x)| vector[j] = s * x);
            out.append(&mut vector);
        }
        out
    }

    /// The coordinates that some null vector moves.
    pub(crate) fn undetermined(&self) -> Vec<usize> {
        let mut free = vec![true; self.side];
        for (a, &(j, _)) in self.order.iter().enumerate().take(self.rank()) {
            let moved = |null: &NullSpace| null.top.row(a).norm_max() > ZERO_ENTRY;
            free[j] = self.null.as_ref().is_some_and(moved);
        }
        (0..self.side).filter(|&j| free[j]).collect()
    }

    /// Whether `functional · x` is the same for every solution `x`.
    pub(crate) fn determines(&self, functional: &[f64]) -> bool {
        let mut unseen = functional.to_vec();
        self.order.iter().for_each(|&(j, _)| unseen[j] = 0.0);
        let scaled = |a: usize| functional[self.order[a].0] * self.order[a].1;
        let moves = |null: &NullSpace, k: usize| {
            let entries = (0..self.rank()).filter(|&a| null.top[(a, k)].abs() > ZERO_ENTRY);
            let terms = entries.map(|a| -null.top[(a, k)] * scaled(a));
            let terms = terms.chain([scaled(self.rank() + k)]);
            let (sum, size) = terms.fold((0.0, 0.0), |(sum, size), t| (sum + t, size + t.abs()));
            f64::abs(sum) > ZERO_ENTRY * size
        };
        let moved = |null: &NullSpace| (0..null.top.ncols()).any(|k| moves(null, k));
        unseen.iter().all(|&x| x == 0.0) && !self.null.as_ref().is_some_and(moved)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn duplicates_share_the_solution_and_are_named() {
        // Columns 0 and 2 are equal, column 3 is empty.
        let rows = [[1.0, 2e6, 1.0, 0.0], [3.0, -1e6, 3.0, 0.0], [0.5, 1e6, 0.5, 0.0]];
        let gram = Symmetric::from_fn(4, |i, j| rows.iter().map(|r| r[i] * r[j]).sum());
        let factor = Factor::new(&gram);
        let solution = factor.solve(&gram.apply(&[4.0, 1e-6, 0.0, 7.0]));
        assert_close(&solution, &[2.0, 1e-6, 2.0, 0.0], 1e-12);
        assert_eq!(factor.undetermined(), [0, 2, 3]);
        assert!(factor.determines(&[1.0, 5.0, 1.0, 0.0]));
        assert!(!factor.determines(&[1.0, 0.0, 0.0, 0.0]));
    }
}
