//! Weighted Gram matrices of dense rows, as rank-k updates.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, MatMut, MatRef, Par};

#[cfg(target_arch = "x86_64")]
use super::avx512;
use super::{LANES, Simd};

/// Above this row length faer's packed product is faster than the direct one.
const DIRECT_LIMIT: usize = 64;
/// The direct product takes as many values at once as stay in the first-level cache. A packed one
/// takes this many rows, which pay for the packing.
const DIRECT_VALUES: usize = 2560;
const PACKED_ROWS: usize = 256;

/// How many rows of this length [`rank_k`] takes best at once.
pub(crate) fn batch_rows(stride: usize) -> usize {
    match stride {
        ..=DIRECT_LIMIT => DIRECT_VALUES / stride,
        #[cfg(target_arch = "x86_64")]
        _ if avx512::suits(stride) => avx512::BATCH_ROWS,
        _ => PACKED_ROWS,
    }
}

/// Adds the upper triangle of `sign * Σ row rowᵀ` to a row-major square matrix of side `stride`.
/// Entries below the diagonal are left with no meaning.
#[inline(always)]
pub(crate) fn rank_k<S: Simd>(simd: S, sign: f64, rows: &[f64], stride: usize, sum: &mut [f64]) {
    // The matrix rows that are left to do.
    let left = match S::F64_LANES {
        #[cfg(target_arch = "x86_64")]
        LANES => avx512::rank_k(sign, rows, stride, sum),
        _ => stride,
    };
    if left > DIRECT_LIMIT {
        return packed(sign, rows, stride, sum);
    }
    let len = stride / S::F64_LANES;
    for i in (0..left).step_by(LANES) {
        let mut j = i / S::F64_LANES;
        while j < len {
            j += match len - j {
                1 => block::<S, 1>(simd, sign, rows, stride, (i, j), sum),
                2 | 4 => block::<S, 2>(simd, sign, rows, stride, (i, j), sum),
                _ => block::<S, 3>(simd, sign, rows, stride, (i, j), sum),
            };
        }
    }
}

/// Updates matrix rows `i..i + LANES` at vectors `j..j + V`, held in registers. Returns `V`.
#[inline(always)]
fn block<S: Simd, const V: usize>(
    simd: S,
    sign: f64,
    rows: &[f64],
    stride: usize,
    (i, j): (usize, usize),
    sum: &mut [f64],
) -> usize {
    let mut sums = [[simd.splat_f64s(0.0); V]; LANES];
    for row in rows.chunks_exact(stride) {
        let (left, right) = (&row[i..i + LANES], &S::as_simd_f64s(row).0[j..j + V]);
        for a in 0..LANES {
            let x = simd.splat_f64s(left[a]);
            for b in 0..V {
                sums[a][b] = simd.mul_add_e_f64s(x, right[b], sums[a][b]);
            }
        }
    }
    for a in 0..LANES {
        let out = &mut S::as_mut_simd_f64s(&mut sum[(i + a) * stride..][..stride]).0[j..j + V];
        for b in 0..V {
            out[b] = simd.mul_add_e_f64s(simd.splat_f64s(sign), sums[a][b], out[b]);
        }
    }
    V
}

fn packed(sign: f64, rows: &[f64], stride: usize, sum: &mut [f64]) {
    let columns = MatRef::from_column_major_slice(rows, stride, rows.len() / stride);
    matmul(
        MatMut::from_column_major_slice_mut(sum, stride, stride),
        BlockStructure::TriangularLower,
        Accum::Add,
        columns,
        BlockStructure::Rectangular,
        columns.transpose(),
        BlockStructure::Rectangular,
        sign,
        Par::Seq,
    );
}
