//! Kernels on a dense tile: rows of one length, a multiple of [`LANES`](super::LANES).

use super::{CACHE_LINE, LANES, Simd, prefetch_line, vector};

/// Memory that is needed next. Kernels ask for it a little at a time while they compute, so that
/// arithmetic and the reading of `X` overlap.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ahead {
    next: usize,
    end: usize,
}

impl Ahead {
    pub(crate) fn of<T>(values: &[T]) -> Self {
        let range = values.as_ptr_range();
        Self { next: range.start.addr(), end: range.end.addr() }
    }

    #[inline(always)]
    fn fetch_line(&mut self) {
        prefetch_line(self.next.min(self.end));
        self.next += CACHE_LINE;
    }
}

/// `out = (row - centre) * factor`.
#[inline(always)]
pub(crate) fn standardise<T: Copy + Into<f64>>(
    row: &[T],
    centre: &[f64],
    factor: &[f64],
    out: &mut [f64],
) {
    let n = row.len();
    let (centre, factor, out) = (&centre[..n], &factor[..n], &mut out[..n]);
    if n < LANES {
        for j in 0..n {
            out[j] = (row[j].into() - centre[j]) * factor[j];
        }
        return;
    }
    // The last vector overlaps the one before it, which is cheaper than a scalar tail.
    let mut j = 0;
    loop {
        let at = j.min(n - LANES);
        // SAFETY: `at + LANES <= n`, and all four slices have length `n`.
        unsafe {
            let x = row.as_ptr().add(at).cast::<[T; LANES]>().read();
            let c = centre.as_ptr().add(at).cast::<[f64; LANES]>().read();
            let f = factor.as_ptr().add(at).cast::<[f64; LANES]>().read();
            let mut value = [0.0; LANES];
            for i in 0..LANES {
                value[i] = (x[i].into() - c[i]) * f[i];
            }
            out.as_mut_ptr().add(at).cast::<[f64; LANES]>().write(value);
        }
        j += LANES;
        if j >= n {
            break;
        }
    }
}

/// The dot products of each of `A` vectors with each of `B`.
#[inline(always)]
#[allow(clippy::needless_range_loop)] // Constant bounds, so the sums unroll into registers.
fn dots<S: Simd, const A: usize, const B: usize>(
    simd: S,
    left: &[f64],
    right: &[f64],
    stride: usize,
    ahead: &mut Ahead,
) -> [[f64; B]; A] {
    let len = stride / S::F64_LANES;
    let left = &S::as_simd_f64s(left).0[..A * len];
    let right = &S::as_simd_f64s(right).0[..B * len];
    let mut sums = [[simd.splat_f64s(0.0); B]; A];
    for j in 0..len {
        ahead.fetch_line();
        for a in 0..A {
            for b in 0..B {
                // SAFETY: the slices were cut to `A * len` and `B * len` vectors above.
                let (l, r) = unsafe {
                    (*left.get_unchecked(a * len + j), *right.get_unchecked(b * len + j))
                };
                sums[a][b] = simd.mul_add_e_f64s(l, r, sums[a][b]);
            }
        }
    }
    let mut out = [[0.0; B]; A];
    for a in 0..A {
        for b in 0..B {
            out[a][b] = simd.reduce_sum_f64s(sums[a][b]);
        }
    }
    out
}

/// `out[k * n + i] = rows[i] · vectors[k]` for `n` rows.
///
/// Every product is summed in the same order, so it does not depend on its place in the tile.
#[inline(always)]
pub(crate) fn margins<S: Simd>(
    simd: S,
    rows: &[f64],
    stride: usize,
    vectors: &[f64],
    out: &mut [f64],
    ahead: &mut Ahead,
) {
    let n = rows.len() / stride;
    let mut local = *ahead;
    let mut k = 0;
    while k < vectors.len() / stride {
        let (vectors, out) = (&vectors[k * stride..], &mut out[k * n..]);
        if vectors.len() >= 4 * stride {
            margin_block::<S, 4, 2>(simd, rows, stride, vectors, out, &mut local);
            k += 4;
        } else {
            margin_block::<S, 1, 4>(simd, rows, stride, vectors, out, &mut local);
            k += 1;
        }
    }
    *ahead = local;
}

/// [`margins`] for the first `K` vectors, taking `R` rows at a time.
#[inline(always)]
fn margin_block<S: Simd, const K: usize, const R: usize>(
    simd: S,
    rows: &[f64],
    stride: usize,
    vectors: &[f64],
    out: &mut [f64],
    ahead: &mut Ahead,
) {
    let n = rows.len() / stride;
    for i in (0..n - n % R).step_by(R) {
        let block = dots::<S, K, R>(simd, vectors, &rows[i * stride..], stride, ahead);
        for k in 0..K {
            out[k * n + i..][..R].copy_from_slice(&block[k]);
        }
    }
    for i in n - n % R..n {
        let block = dots::<S, K, 1>(simd, vectors, &rows[i * stride..], stride, ahead);
        for k in 0..K {
            out[k * n + i] = block[k][0];
        }
    }
}

/// `sum += Σ scales[i] * rows[i]`.
#[inline(always)]
pub(crate) fn accumulate<S: Simd>(
    simd: S,
    rows: &[f64],
    scales: &[f64],
    sum: &mut [f64],
    ahead: &mut Ahead,
) {
    let stride = sum.len();
    let len = stride / S::F64_LANES;
    let mut local = *ahead;
    let (fours, rest) = scales.as_chunks::<4>();
    for (block, s) in rows.chunks_exact(4 * stride).zip(fours) {
        let block = S::as_simd_f64s(block).0;
        let (a, b) = (&block[..len], &block[len..][..len]);
        let (c, d) = (&block[2 * len..][..len], &block[3 * len..][..len]);
        let sum = &mut S::as_mut_simd_f64s(sum).0[..len];
        for j in 0..len {
            local.fetch_line();
            let first = simd.mul_f64s(simd.splat_f64s(s[0]), a[j]);
            let first = simd.mul_add_e_f64s(simd.splat_f64s(s[1]), b[j], first);
            let first = simd.mul_add_e_f64s(simd.splat_f64s(s[2]), c[j], first);
            let all = simd.mul_add_e_f64s(simd.splat_f64s(s[3]), d[j], first);
            sum[j] = simd.add_f64s(sum[j], all);
        }
    }
    for (row, &scale) in rows[4 * fours.len() * stride..].chunks_exact(stride).zip(rest) {
        vector::axpy(simd, scale, row, sum);
    }
    *ahead = local;
}

/// `sum += Σ scales[i] * rows[i]²`, element by element.
#[inline(always)]
pub(crate) fn accumulate_squares<S: Simd>(simd: S, rows: &[f64], scales: &[f64], sum: &mut [f64]) {
    for (row, &scale) in rows.chunks_exact(sum.len()).zip(scales) {
        for (sum, &x) in sum.iter_mut().zip(row) {
            *sum = super::fma(simd, scale * x, x, *sum);
        }
    }
}
