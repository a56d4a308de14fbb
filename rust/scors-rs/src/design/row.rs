//! One row or column, dense or sparse.

use crate::kernels::{Simd, sparse, vector};

/// A row with the intercept's one in front, or a column.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Row<'a> {
    Dense(&'a [f64]),
    /// Sorted, distinct indices, and their values.
    Sparse(&'a [u32], &'a [f64]),
}

impl<'a> Row<'a> {
    #[inline(always)]
    pub(crate) fn values(self) -> &'a [f64] {
        let (Self::Dense(values) | Self::Sparse(_, values)) = self;
        values
    }

    /// The column of the value stored at `at`.
    #[inline(always)]
    pub(crate) fn column(self, at: usize) -> usize {
        match self {
            Self::Dense(_) => at,
            Self::Sparse(indices, _) => indices[at] as usize,
        }
    }

    /// The stored values, each with its column.
    #[inline(always)]
    pub(crate) fn entries(self) -> impl Iterator<Item = (usize, f64)> + 'a {
        self.values().iter().enumerate().map(move |(at, &x)| (self.column(at), x))
    }

    #[inline(always)]
    pub(crate) fn dot<S: Simd>(self, simd: S, other: &[f64]) -> f64 {
        match self {
            Self::Dense(values) => vector::dot(simd, values, other),
            Self::Sparse(indices, values) => sparse::dot(simd, indices, values, other),
        }
    }

    /// [`Row::dot`] with a weight for each column.
    #[inline(always)]
    pub(crate) fn weighted_dot<S: Simd>(self, simd: S, weights: &[f64], other: &[f64]) -> f64 {
        match self {
            Self::Dense(values) => vector::weighted_dot(simd, values, weights, other),
            Self::Sparse(indices, values) => {
                sparse::weighted_dot(simd, indices, values, weights, other)
            }
        }
    }

    /// `sum += scale * self`.
    #[inline(always)]
    pub(crate) fn add_to<S: Simd>(self, simd: S, scale: f64, sum: &mut [f64]) {
        match self {
            Self::Dense(values) => vector::axpy(simd, scale, values, sum),
            Self::Sparse(indices, values) => sparse::axpy(simd, scale, indices, values, sum),
        }
    }
}
