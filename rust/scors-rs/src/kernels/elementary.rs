//! `exp` and `ln` without branches or tables, so that a loop over them becomes vector code.

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

use super::{Simd, fma};

/// ln 2 in two parts; multiples of the first by an exponent are exact.
const LN2_HIGH: f64 = f64::from_bits(0x3fe6_2e42_fee0_0000);
const LN2_LOW: f64 = 1.908_214_929_270_587_7e-10;
/// Adding this rounds to an integer, and leaves that integer in the low bits.
const ROUNDER: f64 = (3u64 << 51) as f64;

/// Σ `c[i]` xⁱ by Estrin's scheme, whose short dependency chain suits a step-by-step solver.
#[inline(always)]
fn polynomial<S: Simd>(simd: S, x: f64, c: &[f64; 12]) -> f64 {
    let x2 = x * x;
    let x4 = x2 * x2;
    let low = fma(simd, fma(simd, c[3], x, c[2]), x2, fma(simd, c[1], x, c[0]));
    let middle = fma(simd, fma(simd, c[7], x, c[6]), x2, fma(simd, c[5], x, c[4]));
    let high = fma(simd, fma(simd, c[11], x, c[10]), x2, fma(simd, c[9], x, c[8]));
    fma(simd, high, x4 * x4, fma(simd, middle, x4, low))
}

#[inline(always)]
fn power_of_two(integer: f64) -> f64 {
    f64::from_bits((integer + (ROUNDER + 1023.0)).to_bits() << 52)
}

/// m and the integer k with eˣ = m·2ᵏ.
#[inline(always)]
fn exp_parts<S: Simd>(simd: S, x: f64) -> (f64, f64) {
    /// 1/2!, 1/3!, …
    const SERIES: [f64; 12] = {
        let (mut terms, mut i) = ([0.5; 12], 1);
        while i < 12 {
            terms[i] = terms[i - 1] / (i + 2) as f64;
            i += 1;
        }
        terms
    };
    let k = fma(simd, x, LOG2_E, ROUNDER) - ROUNDER;
    let r = fma(simd, k, -LN2_LOW, fma(simd, k, -LN2_HIGH, x));
    (1.0 + fma(simd, r * r, polynomial(simd, r, &SERIES), r), k)
}

/// eˣ for x ≤ 0, and 0 where that is subnormal, which saves the work at the ends of the range.
#[inline(always)]
pub(crate) fn exp_decay<S: Simd>(simd: S, x: f64) -> f64 {
    let (mantissa, k) = exp_parts(simd, if x < -709.0 { -709.0 } else { x });
    mantissa * power_of_two(k)
}

/// eˣ, within two units in the last place.
#[inline(always)]
pub(crate) fn exp<S: Simd>(simd: S, x: f64) -> f64 {
    let (mantissa, k) = exp_parts(simd, x.clamp(-746.0, 710.0));
    // Two factors, since 2^k alone may be out of range when the product is not.
    let half = fma(simd, k, 0.5, ROUNDER) - ROUNDER;
    mantissa * power_of_two(half) * power_of_two(k - half)
}

/// 2/3, 2/5, …: the series of 2 atanh.
const ATANH: [f64; 12] = {
    let (mut terms, mut i) = ([0.0; 12], 0);
    while i < 12 {
        terms[i] = 2.0 / (2 * i + 3) as f64;
        i += 1;
    }
    terms
};

/// ln(1 + x) for x from 0 to 1, which needs no look at the exponent.
#[inline(always)]
pub(crate) fn ln_1p_unit<S: Simd>(simd: S, x: f64) -> f64 {
    // 1 + x = (1 + s)/(1 − s), after halving it if that brings it nearer to one.
    let halved = x > 0.4;
    let s = if halved { x - 1.0 } else { x } / (x + if halved { 3.0 } else { 2.0 });
    let tail =
        fma(simd, s * s * s, polynomial(simd, s * s, &ATANH), if halved { LN_2 } else { 0.0 });
    fma(simd, 2.0, s, tail)
}

/// The natural logarithm, within three units in the last place.
#[inline(always)]
pub(crate) fn ln<S: Simd>(simd: S, x: f64) -> f64 {
    const LOW: u64 = FRAC_1_SQRT_2.to_bits();
    let subnormal = x < f64::MIN_POSITIVE;
    let normal = if subnormal { x * (1u64 << 54) as f64 } else { x };
    // x = m 2^k with m in [√½, √2).
    let bits = normal.to_bits().wrapping_add(1f64.to_bits() - LOW);
    let bias = if subnormal { ROUNDER + 1077.0 } else { ROUNDER + 1023.0 };
    let k = f64::from_bits(ROUNDER.to_bits() | (bits >> 52)) - bias;
    let m = f64::from_bits((bits & ((1 << 52) - 1)) + LOW);
    let s = (m - 1.0) / (m + 1.0);
    let tail = fma(simd, s * s * s, polynomial(simd, s * s, &ATANH), k * LN2_LOW);
    let value = fma(simd, k, LN2_HIGH, fma(simd, 2.0, s, tail));
    let edge = if x == 0.0 {
        f64::NEG_INFINITY
    } else if x > 0.0 {
        x
    } else {
        f64::NAN
    };
    if x > 0.0 && x < f64::INFINITY { value } else { edge }
}
