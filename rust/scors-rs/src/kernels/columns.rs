//! Kernels on a few rows that are stored column by column.

use super::dense::Ahead;
use super::{Simd, fma};

/// Some rows of a column, which count as `(value - centre) * scale`.
#[derive(Clone, Copy)]
pub(crate) struct Strip<'a> {
    pub values: &'a [f64],
    pub centre: f64,
    pub scale: f64,
}

/// Vectors in a block of rows. A kernel fetches a line ahead for each block of a column, which is
/// half as much as it reads with AVX2, so that a product and its transpose fetch the next rows.
const BLOCK: usize = 4;

/// The whole blocks at the start of `values`.
#[inline(always)]
fn blocks<S: Simd>(values: &[f64]) -> &[[S::f64s; BLOCK]] {
    S::as_simd_f64s(values).0.as_chunks().0
}

/// `out[k * n + i] += Σⱼ column(j)[i] * vectors(k)[j]`. Each column is a short stretch in a page of
/// its own, which the processor cannot foresee, so it comes with memory to fetch.
#[inline(always)]
pub(crate) fn multiply<'a, S: Simd>(
    simd: S,
    (columns, n): (usize, usize),
    column: impl Fn(usize) -> (Strip<'a>, Ahead),
    vectors: impl Iterator<Item = &'a [f64]> + Clone,
    out: &mut [f64],
) {
    // Each vector fetches its share, so that memory is kept busy throughout.
    let shares = (out.len() / n).next_power_of_two();
    for j in (0..columns - columns % 4).step_by(4) {
        let whole = [column(j), column(j + 1), column(j + 2), column(j + 3)];
        let is_centred = whole.iter().any(|(strip, _)| strip.centre != 0.0);
        for (k, (vector, out)) in vectors.clone().zip(out.chunks_exact_mut(n)).enumerate() {
            let mut group = whole;
            group.iter_mut().for_each(|(_, ahead)| *ahead = ahead.part(k, shares));
            match is_centred {
                true => add_columns::<S, 4, true>(simd, &mut group, &vector[j..], out),
                false => add_columns::<S, 4, false>(simd, &mut group, &vector[j..], out),
            }
        }
    }
    for j in columns - columns % 4..columns {
        let mut group = [column(j)];
        for (vector, out) in vectors.clone().zip(out.chunks_exact_mut(n)) {
            add_columns::<S, 1, true>(simd, &mut group, &vector[j..], out);
        }
    }
}

/// `out += Σⱼ group[j] * slopes[j]`, where every centre is zero unless they are `CENTRED`.
#[inline(always)]
fn add_columns<S: Simd, const K: usize, const CENTRED: bool>(
    simd: S,
    group: &mut [(Strip, Ahead); K],
    slopes: &[f64],
    out: &mut [f64],
) {
    let done = out.len() - out.len() % (BLOCK * S::F64_LANES);
    let sums = S::as_mut_simd_f64s(&mut out[..done]).0.as_chunks_mut::<BLOCK>().0;
    let (mut x, mut w) = ([blocks::<S>(&[]); K], [0.0; K]);
    for j in 0..K {
        (x[j], w[j]) =
            (&blocks::<S>(group[j].0.values)[..sums.len()], slopes[j] * group[j].0.scale);
    }
    for (at, sums) in sums.iter_mut().enumerate() {
        let mut block = *sums;
        for (j, (strip, ahead)) in group.iter_mut().enumerate() {
            ahead.fetch_line();
            let (centre, w) = (simd.splat_f64s(strip.centre), simd.splat_f64s(w[j]));
            for (sum, &x) in block.iter_mut().zip(&x[j][at]) {
                let x = if CENTRED { simd.sub_f64s(x, centre) } else { x };
                *sum = simd.mul_add_e_f64s(x, w, *sum);
            }
        }
        *sums = block;
    }
    for ((strip, _), w) in group.iter().zip(w) {
        for (out, x) in out[done..].iter_mut().zip(&strip.values[done..]) {
            *out = fma(simd, x - strip.centre, w, *out);
        }
    }
}

/// `Σ scales[i] * strip[i]`, or with `SQUARED` of its squares.
#[inline(always)]
pub(crate) fn dot<S: Simd, const SQUARED: bool>(
    simd: S,
    (strip, mut ahead): (Strip, Ahead),
    scales: &[f64],
) -> f64 {
    let done = scales.len() - scales.len() % (BLOCK * S::F64_LANES);
    let [centre, scale] = [simd.splat_f64s(strip.centre), simd.splat_f64s(strip.scale)];
    let mut sums = [simd.splat_f64s(0.0); BLOCK];
    macro_rules! add {
        (|$x:ident| $value:expr) => {
            for (x, w) in blocks::<S>(strip.values).iter().zip(blocks::<S>(scales)) {
                ahead.fetch_line();
                for i in 0..BLOCK {
                    let $x = x[i];
                    let x = $value;
                    let w = if SQUARED { simd.mul_f64s(x, w[i]) } else { w[i] };
                    sums[i] = simd.mul_add_e_f64s(w, x, sums[i]);
                }
            }
        };
    }
    match (strip.centre, strip.scale) == (0.0, 1.0) {
        true => add!(|x| x),
        false => add!(|x| simd.mul_f64s(simd.sub_f64s(x, centre), scale)),
    }
    let mut tail = 0.0;
    for (x, &w) in strip.values[done..].iter().zip(&scales[done..]) {
        let x = (x - strip.centre) * strip.scale;
        tail = fma(simd, if SQUARED { x * w } else { w }, x, tail);
    }
    let sum = simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]));
    simd.reduce_sum_f64s(sum) + tail
}

/// The products of two columns with each of `K` runs of `scales`, for one reading of all of them.
#[inline(always)]
pub(crate) fn dots<S: Simd, const K: usize>(
    simd: S,
    (columns, ahead): ([&[f64]; 2], &mut Ahead),
    scales: &[f64],
) -> [[f64; 2]; K] {
    let (n, left) = (columns[0].len(), S::as_simd_f64s(columns[0]).0);
    let (right, mut runs) = (&S::as_simd_f64s(columns[1]).0[..left.len()], [left; K]);
    for k in 0..K {
        runs[k] = &S::as_simd_f64s(&scales[k * n..][..n]).0[..left.len()];
    }
    let mut sums = [[simd.splat_f64s(0.0); 2]; K];
    for at in 0..left.len() {
        ahead.fetch_line();
        for k in 0..K {
            sums[k][0] = simd.mul_add_e_f64s(runs[k][at], left[at], sums[k][0]);
            sums[k][1] = simd.mul_add_e_f64s(runs[k][at], right[at], sums[k][1]);
        }
    }
    let mut out = [[0.0; 2]; K];
    for k in 0..K {
        out[k] = [simd.reduce_sum_f64s(sums[k][0]), simd.reduce_sum_f64s(sums[k][1])];
    }
    for i in S::F64_LANES * left.len()..n {
        for k in 0..K {
            out[k][0] = fma(simd, scales[k * n + i], columns[0][i], out[k][0]);
            out[k][1] = fma(simd, scales[k * n + i], columns[1][i], out[k][1]);
        }
    }
    out
}

/// Writes `roots[i]` times row `from + i` over the rows of `out`, which are `stride` long, from
/// their slot `first` on.
#[inline(always)]
pub(crate) fn transpose<'a>(
    (columns, column): (usize, impl Fn(usize) -> Strip<'a>),
    from: usize,
    roots: &[f64],
    out: &mut [f64],
    (first, stride): (usize, usize),
) {
    let n = out.len() / stride;
    let value = |strip: &Strip, x: f64| (x - strip.centre) * strip.scale;
    if n == 1 {
        for (j, cell) in out[first..][..columns].iter_mut().enumerate() {
            let strip = column(j);
            *cell = roots[0] * value(&strip, strip.values[from]);
        }
        return;
    }
    for j in (0..columns - columns % 4).step_by(4) {
        let strips = [column(j), column(j + 1), column(j + 2), column(j + 3)];
        let rows = |at: usize| &strips[at].values[from..][..n];
        let (a, b, c, d) = (rows(0), rows(1), rows(2), rows(3));
        for (i, (row, root)) in out.chunks_exact_mut(stride).zip(&roots[..n]).enumerate() {
            let (values, cells) = ([a[i], b[i], c[i], d[i]], &mut row[first + j..][..4]);
            (0..4).for_each(|at| cells[at] = root * value(&strips[at], values[at]));
        }
    }
    for j in columns - columns % 4..columns {
        let strip = column(j);
        for ((row, root), &x) in out.chunks_exact_mut(stride).zip(roots).zip(&strip.values[from..])
        {
            row[first + j] = root * value(&strip, x);
        }
    }
}

/// `x as f64`, by operations that AVX2 has for vectors. Each half is set into the digits of a large
/// power of two, which is then taken away exactly, so that only the last sum rounds.
#[inline(always)]
pub(crate) fn float_of(x: i64) -> f64 {
    const LOW: f64 = (1u64 << 52) as f64;
    const HIGH: f64 = (1u128 << 84) as f64 + (1u64 << 63) as f64;
    let high = f64::from_bits(HIGH.to_bits() ^ (x as u64 >> 32)) - (HIGH + LOW);
    high + f64::from_bits(LOW.to_bits() | u64::from(x as u32))
}
