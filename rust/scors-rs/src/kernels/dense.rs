//! Kernels on a dense tile: rows of one length, which is a multiple of [`LANES`].

use super::{CACHE_LINE, LANES, Simd, prefetch_line};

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

    /// Part `at` of `count` equal ones, which is a power of two, for several loops to share.
    #[inline(always)]
    pub(crate) fn part(self, at: usize, count: usize) -> Self {
        let length = self.end.saturating_sub(self.next) >> count.trailing_zeros();
        let next = self.next + at * length;
        Self { next, end: next + length }
    }

    /// Asks for all of it now.
    #[inline(always)]
    pub(crate) fn fetch(self) {
        (self.next & !(CACHE_LINE - 1)..self.end).step_by(CACHE_LINE).for_each(prefetch_line::<1>);
    }

    /// Asks for one more line. It waits in the second-level cache, so as not to evict what is being
    /// worked on.
    #[inline(always)]
    pub(super) fn fetch_line(&mut self) {
        prefetch_line::<2>(self.next.min(self.end));
        self.next += CACHE_LINE;
    }
}

/// Calls `convert(j, values)` on vectors of `row` that begin at `j`, and stores what it returns.
/// The last vector overlaps the one before it, which is cheaper than a scalar tail.
#[inline(always)]
fn map_vectors<T: Copy + Into<f64>>(
    row: &[T],
    out: &mut [f64],
    convert: impl Fn(usize, [f64; LANES]) -> [f64; LANES],
) {
    let (last, out) = (row.len() - LANES, &mut out[..row.len()]);
    let mut store = |j: usize| {
        // SAFETY: `j + LANES` is at most the length of both slices.
        unsafe {
            let x = row.as_ptr().add(j).cast::<[T; LANES]>().read();
            let value = convert(j, [x[0].into(), x[1].into(), x[2].into(), x[3].into()]);
            out.as_mut_ptr().add(j).cast::<[f64; LANES]>().write(value);
        }
    };
    let mut j = 0;
    while j < last {
        store(j);
        j += LANES;
    }
    store(last);
}

/// `out = row`.
#[inline(always)]
pub(crate) fn widen<T: Copy + Into<f64>>(row: &[T], out: &mut [f64]) {
    match row.len() {
        ..LANES => out.iter_mut().zip(row).for_each(|(out, &x)| *out = x.into()),
        _ => map_vectors(row, out, |_, x| x),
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
    let (centre, factor) = (&centre[..n], &factor[..n]);
    if n < LANES {
        return (0..n).for_each(|j| out[j] = (row[j].into() - centre[j]) * factor[j]);
    }
    map_vectors(row, out, |j, x| {
        // SAFETY: `map_vectors` keeps `j + LANES` within the row's length, which both slices have.
        let read = |values: &[f64]| unsafe { values.as_ptr().add(j).cast::<[f64; LANES]>().read() };
        let (c, f) = (read(centre), read(factor));
        [(x[0] - c[0]) * f[0], (x[1] - c[1]) * f[1], (x[2] - c[2]) * f[2], (x[3] - c[3]) * f[3]]
    });
}

/// Rows of `stride` values that begin `pitch` values apart, and so may overlap.
#[derive(Clone, Copy)]
pub(crate) struct Panel<'a> {
    cells: &'a [f64],
    rows: usize,
    pitch: usize,
    stride: usize,
}

impl<'a> Panel<'a> {
    #[inline(always)]
    pub(crate) fn new(cells: &'a [f64], rows: usize, pitch: usize, stride: usize) -> Self {
        assert!(
            stride.is_multiple_of(LANES)
                && (rows == 0 || (rows - 1) * pitch + stride <= cells.len())
        );
        Self { cells, rows, pitch, stride }
    }

    #[inline(always)]
    pub(crate) fn row(self, i: usize) -> &'a [f64] {
        &self.cells[i * self.pitch..][..self.stride]
    }

    /// Vector `j` of row `i`.
    ///
    /// # Safety
    /// `i < rows`, and `j` is below the number of vectors in a stride.
    #[inline(always)]
    unsafe fn vector<S: Simd>(self, i: usize, j: usize) -> S::f64s {
        // SAFETY: `new` checked that every row lies within `cells`.
        unsafe { self.cells.as_ptr().add(i * self.pitch).cast::<S::f64s>().add(j).read_unaligned() }
    }
}

/// `out[k * n + i] = rows[i] · vectors[k] + bias[k]` for `n` rows.
///
/// Every product is summed in the same order, so it does not depend on its place in the tile.
#[inline(always)]
pub(crate) fn multiply<S: Simd>(
    simd: S,
    rows: Panel,
    vectors: &[f64],
    bias: &[f64],
    out: &mut [f64],
    ahead: &mut Ahead,
) {
    let (n, mut local, mut k) = (rows.rows, *ahead, 0);
    while k < bias.len() {
        let vectors =
            Panel::new(&vectors[k * rows.stride..], bias.len() - k, rows.stride, rows.stride);
        let (bias, out, ahead) = (&bias[k..], &mut out[k * n..], &mut local);
        if bias.len() >= 4 {
            let done = product_blocks::<S, 4, 2>(simd, rows, 0, vectors, bias, out, ahead);
            product_blocks::<S, 4, 1>(simd, rows, done, vectors, bias, out, ahead);
            k += 4;
        } else {
            let done = product_blocks::<S, 1, 4>(simd, rows, 0, vectors, bias, out, ahead);
            product_blocks::<S, 1, 1>(simd, rows, done, vectors, bias, out, ahead);
            k += 1;
        }
    }
    *ahead = local;
}

/// [`multiply`] for the first `K` vectors, `R` rows at a time from row `i`. Returns where it stops.
#[inline(always)]
#[allow(clippy::needless_range_loop)] // Constant bounds, so the sums unroll into registers.
fn product_blocks<S: Simd, const K: usize, const R: usize>(
    simd: S,
    rows: Panel,
    mut i: usize,
    vectors: Panel,
    bias: &[f64],
    out: &mut [f64],
    ahead: &mut Ahead,
) -> usize {
    assert!(vectors.rows >= K && bias.len() >= K && vectors.stride == rows.stride);
    while i + R <= rows.rows {
        let mut sums = [[simd.splat_f64s(0.0); R]; K];
        for j in 0..rows.stride / S::F64_LANES {
            // One line for every two that are read. The sums that follow fetch the rest.
            if R >= 4 || j % 2 == 1 {
                ahead.fetch_line();
            }
            for r in 0..R {
                for k in 0..K {
                    // SAFETY: the loops and the assertion keep both within their panels.
                    let (x, v) = unsafe { (rows.vector::<S>(i + r, j), vectors.vector::<S>(k, j)) };
                    sums[k][r] = simd.mul_add_e_f64s(x, v, sums[k][r]);
                }
            }
        }
        for k in 0..K {
            let out = &mut out[k * rows.rows + i..][..R];
            for r in 0..R {
                out[r] = simd.reduce_sum_f64s(sums[k][r]) + bias[k];
            }
        }
        i += R;
    }
    i
}

/// `sum += Σ scales[i] * rows[i]`.
#[inline(always)]
pub(crate) fn accumulate<S: Simd>(
    simd: S,
    rows: Panel,
    scales: &[f64],
    sum: &mut [f64],
    ahead: &mut Ahead,
) {
    let sum = S::as_mut_simd_f64s(&mut sum[..rows.stride]).0;
    let (mut local, mut j) = (*ahead, 0);
    while j < sum.len() {
        let left = sum.len() - j;
        macro_rules! strip {
            ($($width:literal)+) => {
                match left.div_ceil(left.div_ceil(10)) {
                    $($width => accumulate_strip::<S, $width>(simd, rows, j, scales, sum, &mut local),)+
                    _ => accumulate_strip::<S, 10>(simd, rows, j, scales, sum, &mut local),
                }
            };
        }
        j += strip!(1 2 3 4 5 6 7 8 9);
    }
    *ahead = local;
}

/// [`accumulate`] for the `V` vectors from `j`, held in registers. Returns `V`.
#[inline(always)]
fn accumulate_strip<S: Simd, const V: usize>(
    simd: S,
    rows: Panel,
    j: usize,
    scales: &[f64],
    sum: &mut [S::f64s],
    ahead: &mut Ahead,
) -> usize {
    assert!((j + V) * S::F64_LANES <= rows.stride);
    let mut strip = [simd.splat_f64s(0.0); V];
    for (i, &scale) in scales[..rows.rows].iter().enumerate() {
        (0..V.div_ceil(4)).for_each(|_| ahead.fetch_line());
        for (v, strip) in strip.iter_mut().enumerate() {
            // SAFETY: `i` is below the panel's rows, and `j + v` was checked above.
            let x = unsafe { rows.vector::<S>(i, j + v) };
            *strip = simd.mul_add_e_f64s(simd.splat_f64s(scale), x, *strip);
        }
    }
    for (sum, strip) in sum[j..].iter_mut().zip(strip) {
        *sum = simd.add_f64s(*sum, strip);
    }
    V
}

/// The most sums that [`accumulate_group`] takes at once. With three vectors of each, they fill the
/// registers.
pub(crate) const GROUP: usize = 4;

/// [`accumulate`] for `G` runs of scales and as many sums, reading the rows once. It rounds alike.
#[inline(always)]
pub(crate) fn accumulate_group<S: Simd, const G: usize>(
    simd: S,
    rows: Panel,
    scales: &[f64],
    sums: &mut [f64],
    ahead: &mut Ahead,
) {
    let (sums, len) = (S::as_mut_simd_f64s(sums).0, rows.stride / S::F64_LANES);
    let (mut local, mut j) = (*ahead, 0);
    while j < len {
        j += match len - j {
            1 => group_strip::<S, G, 1>(simd, rows, j, scales, sums, &mut local),
            2 | 4 => group_strip::<S, G, 2>(simd, rows, j, scales, sums, &mut local),
            _ => group_strip::<S, G, 3>(simd, rows, j, scales, sums, &mut local),
        };
    }
    *ahead = local;
}

/// [`accumulate_group`] for the `V` vectors from `j`. Returns `V`.
#[inline(always)]
fn group_strip<S: Simd, const G: usize, const V: usize>(
    simd: S,
    rows: Panel,
    j: usize,
    scales: &[f64],
    sums: &mut [S::f64s],
    ahead: &mut Ahead,
) -> usize {
    let (n, len) = (rows.rows, rows.stride / S::F64_LANES);
    assert!(j + V <= len);
    let scales: [&[f64]; G] = std::array::from_fn(|k| &scales[k * n..][..n]);
    let mut strips = [[simd.splat_f64s(0.0); V]; G];
    for i in 0..n {
        ahead.fetch_line();
        let mut row = [simd.splat_f64s(0.0); V];
        for (v, x) in row.iter_mut().enumerate() {
            // SAFETY: `i` is below the panel's rows, and `j + v` was checked above.
            *x = unsafe { rows.vector::<S>(i, j + v) };
        }
        for (strip, scales) in strips.iter_mut().zip(scales) {
            for (sum, x) in strip.iter_mut().zip(row) {
                *sum = simd.mul_add_e_f64s(simd.splat_f64s(scales[i]), x, *sum);
            }
        }
    }
    for (sums, strip) in sums.chunks_exact_mut(len).zip(strips) {
        for (sum, part) in sums[j..].iter_mut().zip(strip) {
            *sum = simd.add_f64s(*sum, part);
        }
    }
    V
}

/// `sum += Σ scales[i] * rows[i]²`, element by element.
#[inline(always)]
pub(crate) fn accumulate_squares<S: Simd>(simd: S, rows: Panel, scales: &[f64], sum: &mut [f64]) {
    for (i, &scale) in scales.iter().enumerate() {
        for (sum, &x) in sum.iter_mut().zip(rows.row(i)) {
            *sum = super::fma(simd, scale * x, x, *sum);
        }
    }
}

/// Writes `scales[i] * rows[from + i]` over `out`, for as long as there is room.
#[inline(always)]
pub(crate) fn scale_rows<S: Simd>(
    simd: S,
    rows: Panel,
    from: usize,
    scales: &[f64],
    out: &mut [f64],
) {
    let len = rows.stride / S::F64_LANES;
    for (i, out) in (from..rows.rows).zip(S::as_mut_simd_f64s(out).0.chunks_exact_mut(len)) {
        let scale = simd.splat_f64s(scales[i - from]);
        for (j, out) in out.iter_mut().enumerate() {
            // SAFETY: `i` is below the panel's rows, and `out` has one stride's vectors.
            *out = simd.mul_f64s(scale, unsafe { rows.vector::<S>(i, j) });
        }
    }
}
