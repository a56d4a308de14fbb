//! Kernels on two vectors of one length.

use super::{Simd, dispatch, fma};

#[inline(always)]
pub(crate) fn dot<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> f64 {
    let (a_head, a_tail) = S::as_simd_f64s(a);
    let (b_head, b_tail) = S::as_simd_f64s(&b[..a.len()]);
    let (a_fours, a_rest) = a_head.as_chunks::<4>();
    let (b_fours, b_rest) = b_head.as_chunks::<4>();
    let mut sums = [simd.splat_f64s(0.0); 4];
    for (a, b) in a_fours.iter().zip(b_fours) {
        for i in 0..4 {
            sums[i] = simd.mul_add_e_f64s(a[i], b[i], sums[i]);
        }
    }
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        sums[0] = simd.mul_add_e_f64s(a, b, sums[0]);
    }
    let mut tail = 0.0;
    for (&a, &b) in a_tail.iter().zip(b_tail) {
        tail = fma(simd, a, b, tail);
    }
    let sum = simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]));
    simd.reduce_sum_f64s(sum) + tail
}

/// `y += scale * x`, and returns `a · y` for the new `y`. Only its last operation waits for
/// `scale`.
#[inline(always)]
pub(crate) fn axpy_and_dot<S: Simd>(
    simd: S,
    scale: f64,
    x: &[f64],
    y: &mut [f64],
    a: &[f64],
) -> f64 {
    let ((x_head, x_tail), (a_head, a_tail)) = (S::as_simd_f64s(x), S::as_simd_f64s(&a[..x.len()]));
    let (y_head, y_tail) = S::as_mut_simd_f64s(&mut y[..x.len()]);
    let [mut old, mut change, scales] = [0.0, 0.0, scale].map(|value| simd.splat_f64s(value));
    for ((y, &x), &a) in y_head.iter_mut().zip(x_head).zip(a_head) {
        (old, change) = (simd.mul_add_e_f64s(a, *y, old), simd.mul_add_e_f64s(a, x, change));
        *y = simd.mul_add_e_f64s(scales, x, *y);
    }
    let (mut old, mut change) = (simd.reduce_sum_f64s(old), simd.reduce_sum_f64s(change));
    for ((y, &x), &a) in y_tail.iter_mut().zip(x_tail).zip(a_tail) {
        (old, change) = (fma(simd, a, *y, old), fma(simd, a, x, change));
        *y = fma(simd, scale, x, *y);
    }
    fma(simd, scale, change, old)
}

/// Σ `a[i] * weights[i] * b[i]`.
#[inline(always)]
pub(crate) fn weighted_dot<S: Simd>(simd: S, a: &[f64], weights: &[f64], b: &[f64]) -> f64 {
    let done = a.len() - a.len() % (4 * S::F64_LANES);
    let [x, w, y] = [a, weights, b].map(|v| S::as_simd_f64s(&v[..done]).0.as_chunks::<4>().0);
    let mut sums = [simd.splat_f64s(0.0); 4];
    for ((x, w), y) in x.iter().zip(w).zip(y) {
        for i in 0..4 {
            sums[i] = simd.mul_add_e_f64s(simd.mul_f64s(x[i], w[i]), y[i], sums[i]);
        }
    }
    let tail: f64 = (done..a.len()).map(|i| a[i] * weights[i] * b[i]).sum();
    let sum = simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]));
    simd.reduce_sum_f64s(sum) + tail
}

/// `y += scale * x`.
#[inline(always)]
pub(crate) fn axpy<S: Simd>(simd: S, scale: f64, x: &[f64], y: &mut [f64]) {
    let (x_head, x_tail) = S::as_simd_f64s(x);
    let (y_head, y_tail) = S::as_mut_simd_f64s(&mut y[..x.len()]);
    let scales = simd.splat_f64s(scale);
    for (y, &x) in y_head.iter_mut().zip(x_head) {
        *y = simd.mul_add_e_f64s(scales, x, *y);
    }
    for (y, &x) in y_tail.iter_mut().zip(x_tail) {
        *y = fma(simd, scale, x, *y);
    }
}

/// [`dot`], for callers outside a dispatched loop.
pub(crate) fn inner(a: &[f64], b: &[f64]) -> f64 {
    dispatch!(|simd| dot(simd, a, b))
}

/// [`axpy`], for callers outside a dispatched loop.
pub(crate) fn add_scaled(scale: f64, x: &[f64], y: &mut [f64]) {
    dispatch!(|simd| axpy(simd, scale, x, y));
}

/// The proximal map of `threshold * |x|`.
#[inline(always)]
pub(crate) fn soft_threshold(x: f64, threshold: f64) -> f64 {
    x - x.max(-threshold).min(threshold)
}

/// The sum of `values`, taken in four interleaved parts so that it vectorises.
#[inline(always)]
pub(crate) fn total(values: &[f64]) -> f64 {
    let (fours, rest) = values.as_chunks::<4>();
    let sums =
        fours.iter().fold([0.0; 4], |s, x| [s[0] + x[0], s[1] + x[1], s[2] + x[2], s[3] + x[3]]);
    (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest.iter().sum::<f64>()
}

/// The first position of the largest absolute value, or `guess` if it is there too, and the sum of
/// absolute values.
#[inline(always)]
pub(crate) fn largest_and_total<S: Simd>(simd: S, values: &[f64], guess: usize) -> (usize, f64) {
    let (head, tail) = S::as_simd_f64s(values);
    let (mut most, mut sum) = (simd.splat_f64s(0.0), simd.splat_f64s(0.0));
    for &x in head {
        most = simd.max_f64s(most, simd.abs_f64s(x));
        sum = simd.add_f64s(sum, simd.abs_f64s(x));
    }
    let (mut most, mut sum) = (simd.reduce_max_f64s(most), simd.reduce_sum_f64s(sum));
    for x in tail {
        most = if x.abs() > most { x.abs() } else { most };
        sum += x.abs();
    }
    if values.get(guess).is_some_and(|x| x.abs() == most) {
        return (guess, sum);
    }
    (values.iter().position(|x| x.abs() == most).unwrap_or(0), sum)
}
