//! Kernels on a few rows that are stored column by column.

use super::{Simd, fma, prefetch};

/// Some rows of a column, which count as `(value - centre) * scale`.
#[derive(Clone, Copy)]
pub(crate) struct Strip<'a> {
    pub values: &'a [f64],
    pub centre: f64,
    pub scale: f64,
}

/// `out[k * n + i] += Σⱼ column(j)[i] * vectors(k)[j]`, four columns at a time. Each column is a
/// short stretch in a page of its own, which the processor cannot foresee, so the next are fetched.
#[inline(always)]
pub(crate) fn multiply<'a, S: Simd>(
    simd: S,
    (columns, n): (usize, usize),
    column: impl Fn(usize) -> Strip<'a>,
    vectors: impl Iterator<Item = &'a [f64]> + Clone,
    out: &mut [f64],
) {
    for j in (0..columns - columns % 4).step_by(4) {
        (j + 4..columns.min(j + 8)).for_each(|j| prefetch(&column(j).values[..n.min(64)]));
        let strips = [column(j), column(j + 1), column(j + 2), column(j + 3)];
        let [a, b, c, d] = strips.map(|strip| &strip.values[..n]);
        for (vector, out) in vectors.clone().zip(out.chunks_exact_mut(n)) {
            let w = [0, 1, 2, 3].map(|at| vector[j + at] * strips[at].scale);
            for i in 0..n {
                let first = fma(simd, a[i] - strips[0].centre, w[0], out[i]);
                let first = fma(simd, b[i] - strips[1].centre, w[1], first);
                let second = fma(simd, c[i] - strips[2].centre, w[2], first);
                out[i] = fma(simd, d[i] - strips[3].centre, w[3], second);
            }
        }
    }
    for j in columns - columns % 4..columns {
        let Strip { values, centre, scale } = column(j);
        for (vector, out) in vectors.clone().zip(out.chunks_exact_mut(n)) {
            let w = vector[j] * scale;
            out.iter_mut().zip(values).for_each(|(out, x)| *out = fma(simd, x - centre, w, *out));
        }
    }
}

/// `Σ scales[i] * strip[i]`, or with `SQUARED` of its squares.
#[inline(always)]
pub(crate) fn dot<S: Simd, const SQUARED: bool>(simd: S, strip: Strip, scales: &[f64]) -> f64 {
    let done = scales.len() - scales.len() % (4 * S::F64_LANES);
    let [x, w] = [strip.values, scales].map(|v| S::as_simd_f64s(&v[..done]).0.as_chunks::<4>().0);
    let [centre, scale] = [simd.splat_f64s(strip.centre), simd.splat_f64s(strip.scale)];
    let mut sums = [simd.splat_f64s(0.0); 4];
    for (x, w) in x.iter().zip(w) {
        for i in 0..4 {
            let x = simd.mul_f64s(simd.sub_f64s(x[i], centre), scale);
            sums[i] = simd.mul_add_e_f64s(
                if SQUARED { simd.mul_f64s(x, w[i]) } else { w[i] },
                x,
                sums[i],
            );
        }
    }
    let mut tail = 0.0;
    for (x, &w) in strip.values[done..].iter().zip(&scales[done..]) {
        let x = (x - strip.centre) * strip.scale;
        tail = fma(simd, if SQUARED { x * w } else { w }, x, tail);
    }
    let sum = simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]));
    simd.reduce_sum_f64s(sum) + tail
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
    for j in (0..columns - columns % 4).step_by(4) {
        let strips = [column(j), column(j + 1), column(j + 2), column(j + 3)];
        let [a, b, c, d] = strips.map(|strip| &strip.values[from..][..n]);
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
