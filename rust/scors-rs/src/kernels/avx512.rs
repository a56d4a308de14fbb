//! The one kernel that gains from AVX-512: a Gram matrix is bound by arithmetic, and the others by
//! memory. It is written with intrinsics because pulp's feature for them would also compile every
//! kernel of faer once more.

/// The `f64` in a vector.
const LANES: usize = 8;
/// Shorter rows gain nothing, and on longer ones faer's packed product is as fast.
const STRIDES: std::ops::RangeInclusive<usize> = 32..=256;
/// Rows in an update. Fewer would spend their time on the matrix, and more on reading them again.
pub(super) const BATCH_ROWS: usize = 96;

/// Whether [`rank_k`] takes rows of this length, on this processor and with this compiler.
pub(super) fn suits(stride: usize) -> bool {
    rustversion::cfg!(since(1.89))
        && STRIDES.contains(&stride)
        && is_x86_feature_detected!("avx512f")
}

/// [`rank_k`](super::gram::rank_k) for the last rows of the matrix, as many as fill whole vectors
/// and if it [`suits`]. Returns how many come before those. It rounds as the direct product does.
#[rustversion::since(1.89)]
#[allow(clippy::incompatible_msrv, clippy::needless_range_loop)]
pub(super) fn rank_k(sign: f64, rows: &[f64], stride: usize, sum: &mut [f64]) -> usize {
    use std::arch::x86_64::{
        _mm512_fmadd_pd, _mm512_loadu_pd, _mm512_set1_pd, _mm512_setzero_pd, _mm512_storeu_pd,
    };

    /// Updates [`LANES`] matrix rows from `i`, at `V` vectors from column `j`.
    #[target_feature(enable = "avx512f")]
    fn block<const V: usize>(
        sign: f64,
        rows: &[f64],
        stride: usize,
        (i, j): (usize, usize),
        sum: &mut [f64],
    ) {
        assert!(i <= j && j + V * LANES <= stride);
        let mut sums = [[_mm512_setzero_pd(); V]; LANES];
        for row in rows.chunks_exact(stride).map(<[f64]>::as_ptr) {
            for a in 0..LANES {
                for b in 0..V {
                    // SAFETY: the assertion keeps both within the row.
                    let (x, v) =
                        unsafe { (*row.add(i + a), _mm512_loadu_pd(row.add(j + b * LANES))) };
                    sums[a][b] = _mm512_fmadd_pd(_mm512_set1_pd(x), v, sums[a][b]);
                }
            }
        }
        let band = sum[i * stride..][..LANES * stride].as_mut_ptr();
        for a in 0..LANES {
            for b in 0..V {
                // SAFETY: the assertion keeps the vector within row `a` of the band.
                unsafe {
                    let out = band.add(a * stride + j + b * LANES);
                    _mm512_storeu_pd(
                        out,
                        _mm512_fmadd_pd(_mm512_set1_pd(sign), sums[a][b], _mm512_loadu_pd(out)),
                    );
                }
            }
        }
    }

    let first = if suits(stride) { stride % LANES } else { stride };
    // A panel of three vectors stays in the first-level cache while the bands pass over it.
    for end in (first + 1..=stride).rev().step_by(3 * LANES) {
        for i in (first..end).step_by(LANES) {
            let at = (i, i.max(end.saturating_sub(3 * LANES)));
            // SAFETY: there is no panel unless the processor has the instructions.
            unsafe {
                match (end - at.1) / LANES {
                    1 => block::<1>(sign, rows, stride, at, sum),
                    2 => block::<2>(sign, rows, stride, at, sum),
                    _ => block::<3>(sign, rows, stride, at, sum),
                }
            }
        }
    }
    first
}

/// Older compilers lack the intrinsics.
#[rustversion::before(1.89)]
pub(super) fn rank_k(_: f64, _: &[f64], stride: usize, _: &mut [f64]) -> usize {
    stride
}
