//! Kernels on one sparse row, whose indices are sorted and distinct.

use super::{Simd, fma};

/// Σ `values[a] * factor(indices[a])`, in four chains so that no addition waits for the last.
#[inline(always)]
fn gather<S: Simd>(simd: S, indices: &[u32], values: &[f64], factor: impl Fn(usize) -> f64) -> f64 {
    let (index_fours, index_rest) = indices.as_chunks::<4>();
    let (value_fours, value_rest) = values[..indices.len()].as_chunks::<4>();
    let mut sums = [0.0; 4];
    for (j, x) in index_fours.iter().zip(value_fours) {
        for a in 0..4 {
            sums[a] = fma(simd, x[a], factor(j[a] as usize), sums[a]);
        }
    }
    for (&j, &x) in index_rest.iter().zip(value_rest) {
        sums[0] = fma(simd, x, factor(j as usize), sums[0]);
    }
    (sums[0] + sums[2]) + (sums[1] + sums[3])
}

#[inline(always)]
pub(crate) fn dot<S: Simd>(simd: S, indices: &[u32], values: &[f64], dense: &[f64]) -> f64 {
    gather(simd, indices, values, |j| dense[j])
}

#[inline(always)]
pub(crate) fn weighted_dot<S: Simd>(
    simd: S,
    indices: &[u32],
    values: &[f64],
    weights: &[f64],
    dense: &[f64],
) -> f64 {
    let len = weights.len().min(dense.len());
    let (weights, dense) = (&weights[..len], &dense[..len]);
    gather(simd, indices, values, |j| weights[j] * dense[j])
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
    scatter(simd, indices, values, dense, |_| scale);
}

/// `dense += scale * row²`, element by element.
#[inline(always)]
pub(crate) fn add_squares<S: Simd>(
    simd: S,
    scale: f64,
    indices: &[u32],
    values: &[f64],
    dense: &mut [f64],
) {
    scatter(simd, indices, values, dense, |x| scale * x);
}

/// `dense[indices[a]] += factor(values[a]) * values[a]`.
#[inline(always)]
fn scatter<S: Simd>(
    simd: S,
    indices: &[u32],
    values: &[f64],
    dense: &mut [f64],
    factor: impl Fn(f64) -> f64,
) {
    let (index_pairs, last_index) = indices.as_chunks::<2>();
    let (value_pairs, last_value) = values[..indices.len()].as_chunks::<2>();
    let mut add = |j: u32, x: f64| dense[j as usize] = fma(simd, factor(x), x, dense[j as usize]);
    for (j, x) in index_pairs.iter().zip(value_pairs) {
        add(j[0], x[0]);
        add(j[1], x[1]);
    }
    if let ([j], [x]) = (last_index, last_value) {
        add(*j, *x);
    }
}

/// Adds the upper triangle of `weight * row rowᵀ` to a row-major matrix of `side` columns, whose
/// rows begin `pitch` apart. Entries below the diagonal are left with no meaning.
#[inline(always)]
pub(crate) fn rank_one<S: Simd>(
    simd: S,
    weight: f64,
    (indices, values): (&[u32], &[f64]),
    matrix: &mut [f64],
    (side, pitch): (usize, usize),
) {
    let values = &values[..indices.len()];
    assert!(0 < side && side <= pitch && (side - 1) * pitch + side <= matrix.len());
    // The indices may be lent by Python, where another thread can change them. So each is checked
    // where it is used, and a volatile read keeps the compiler from loading it again in between.
    let checked = |j: &u32| {
        // SAFETY: a reference is valid to read.
        let j = unsafe { std::ptr::read_volatile(j) } as usize;
        assert!(j < side, "a column index is out of range");
        j
    };
    let cells = matrix.as_mut_ptr();
    // Four rows of the matrix at a time share their loads, and one unpredictable loop exit.
    let whole = indices.len() - indices.len() % 4;
    for a in (0..whole).step_by(4) {
        let rows = [0, 1, 2, 3].map(|r| (checked(&indices[a + r]) * pitch, weight * values[a + r]));
        for (j, &x) in indices[a..].iter().map(checked).zip(&values[a..]) {
            for (start, scale) in rows {
                // SAFETY: the assertions keep every pair of indices within the matrix.
                let cell = unsafe { &mut *cells.add(start + j) };
                *cell = fma(simd, scale, x, *cell);
            }
        }
    }
    for a in whole..indices.len() {
        let row = &mut matrix[indices[a] as usize * pitch..];
        axpy(simd, weight * values[a], &indices[a..], &values[a..], row);
    }
}
