//! Kernels on one sparse row, whose indices are sorted and distinct.

use super::{Simd, fma};

#[inline(always)]
pub(crate) fn dot<S: Simd>(simd: S, indices: &[u32], values: &[f64], dense: &[f64]) -> f64 {
    let (index_pairs, last_index) = indices.as_chunks::<2>();
    let (value_pairs, last_value) = values.as_chunks::<2>();
    let (mut even, mut odd) = (0.0, 0.0);
    for (j, x) in index_pairs.iter().zip(value_pairs) {
        even = fma(simd, x[0], dense[j[0] as usize], even);
        odd = fma(simd, x[1], dense[j[1] as usize], odd);
    }
    if let ([j], [x]) = (last_index, last_value) {
        even = fma(simd, *x, dense[*j as usize], even);
    }
    even + odd
}

/// `dense += scale * row`.
#[inline(always)]
pub(crate) fn axpy<S: Simd>(
    simd: S,
    scale: f64,
    indices: &[u32],
    values: &[f64],
    dense: &mut [f64],
) {
    for (&j, &x) in indices.iter().zip(values) {
        let entry = &mut dense[j as usize];
        *entry = fma(simd, scale, x, *entry);
    }
}

/// Adds the upper triangle of `weight * row rowᵀ` to a row-major square matrix.
#[inline(always)]
pub(crate) fn rank_one<S: Simd>(
    simd: S,
    weight: f64,
    indices: &[u32],
    values: &[f64],
    matrix: &mut [f64],
    stride: usize,
) {
    for (a, (&i, &x)) in indices.iter().zip(values).enumerate() {
        let row = &mut matrix[i as usize * stride..][..stride];
        axpy(simd, weight * x, &indices[a..], &values[a..], row);
    }
}
