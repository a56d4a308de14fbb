//! The losses of one margin. Each is branch-free where it can be, so that its loop vectorises.

use std::f64::consts::{FRAC_1_SQRT_2, PI};

use crate::kernels::Simd;
use crate::kernels::elementary::{exp, exp_decay, ln, ln_1p_unit};

/// A loss and its derivatives in the margin `z`.
pub(crate) struct Point {
    /// The loss less its least value for this response: half the unit deviance.
    pub deviance: f64,
    pub slope: f64,
    pub curvature: f64,
}

pub(crate) trait Loss: Copy {
    fn at<S: Simd>(self, simd: S, z: f64, y: f64) -> Point;

    /// The curvature's mean over the responses that the model gives at `z`.
    #[inline(always)]
    fn information<S: Simd>(self, simd: S, z: f64, y: f64) -> f64 {
        self.at(simd, z, y).curvature
    }

    /// The loss less the deviance.
    fn least(self, _y: f64) -> f64 {
        0.0
    }
}

/// `y * value`, but zero where `y` is, even if `value` is infinite.
#[inline(always)]
fn times(y: f64, value: f64) -> f64 {
    if y == 0.0 { 0.0 } else { y * value }
}

#[derive(Clone, Copy)]
pub(crate) struct Gaussian;

impl Loss for Gaussian {
    #[inline(always)]
    fn at<S: Simd>(self, _: S, z: f64, y: f64) -> Point {
        Point { deviance: 0.5 * (z - y) * (z - y), slope: z - y, curvature: 1.0 }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Logistic;

impl Loss for Logistic {
    #[inline(always)]
    fn at<S: Simd>(self, simd: S, z: f64, y: f64) -> Point {
        let sign = 1.0 - 2.0 * y;
        let wrongness = sign * z;
        let odds = exp_decay(simd, -z.abs());
        let likelier = 1.0 / (1.0 + odds);
        Point {
            deviance: ln_1p_unit(simd, odds) + if wrongness > 0.0 { wrongness } else { 0.0 },
            slope: sign * if wrongness > 0.0 { 1.0 } else { odds } * likelier,
            curvature: odds * likelier * likelier,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Probit;

pub(crate) fn normal_cdf(t: f64) -> f64 {
    0.5 * libm::erfc(-t * FRAC_1_SQRT_2)
}

/// −ln Φ(t), the ratio m = φ(t)/Φ(t), and m + t.
fn normal_tail(t: f64) -> (f64, f64, f64) {
    let ln_density = -0.5 * (t * t + (2.0 * PI).ln());
    if t < -8.0 {
        // Laplace's continued fraction; Φ underflows further out, and m + t cancels.
        let excess = (1..=24).rev().fold(0.0, |rest, k| f64::from(k) / (rest - t));
        return ((excess - t).ln() - ln_density, excess - t, excess);
    }
    let small = normal_cdf(-t.abs());
    let (cdf, ln_cdf) = if t < 0.0 { (small, small.ln()) } else { (1.0 - small, (-small).ln_1p()) };
    let ratio = ln_density.exp() / cdf;
    (-ln_cdf, ratio, ratio + t)
}

impl Loss for Probit {
    #[inline(always)]
    fn at<S: Simd>(self, _: S, z: f64, y: f64) -> Point {
        let sign = 2.0 * y - 1.0;
        let (deviance, ratio, excess) = normal_tail(sign * z);
        Point { deviance, slope: -sign * ratio, curvature: ratio * excess }
    }

    #[inline(always)]
    fn information<S: Simd>(self, _: S, z: f64, _: f64) -> f64 {
        normal_tail(z).1 * normal_tail(-z).1
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Poisson;

impl Loss for Poisson {
    #[inline(always)]
    fn at<S: Simd>(self, simd: S, z: f64, y: f64) -> Point {
        let mean = exp(simd, z);
        Point { deviance: mean - y - times(y, z - ln(simd, y)), slope: mean - y, curvature: mean }
    }

    fn least(self, y: f64) -> f64 {
        times(y, 1.0 - y.ln())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Gamma;

impl Loss for Gamma {
    #[inline(always)]
    fn at<S: Simd>(self, simd: S, z: f64, y: f64) -> Point {
        let ln_ratio = ln(simd, y) - z;
        let ratio = exp(simd, ln_ratio);
        Point { deviance: ratio - 1.0 - ln_ratio, slope: 1.0 - ratio, curvature: ratio }
    }

    #[inline(always)]
    fn information<S: Simd>(self, _: S, _: f64, _: f64) -> f64 {
        1.0
    }

    fn least(self, y: f64) -> f64 {
        1.0 + y.ln()
    }
}

/// A power other than 0, 1 and 2.
#[derive(Clone, Copy)]
pub(crate) struct Tweedie(pub f64);

impl Loss for Tweedie {
    #[inline(always)]
    fn at<S: Simd>(self, simd: S, z: f64, y: f64) -> Point {
        let (a, b) = (1.0 - self.0, 2.0 - self.0);
        let (fitted, seen) = (exp(simd, b * z), times(y, exp(simd, a * z)));
        let saturated = exp(simd, b * ln(simd, y));
        Point {
            deviance: (fitted - saturated) / b - (seen - saturated) / a,
            slope: fitted - seen,
            curvature: b * fitted - a * seen,
        }
    }

    #[inline(always)]
    fn information<S: Simd>(self, simd: S, z: f64, _: f64) -> f64 {
        exp(simd, (2.0 - self.0) * z)
    }

    fn least(self, y: f64) -> f64 {
        -y.powf(2.0 - self.0) / ((1.0 - self.0) * (2.0 - self.0))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Huber(pub f64);

impl Huber {
    /// The curvature, averaged over Cauchy noise of scale `width` in the margin. The exact one is
    /// zero for most rows when the threshold is small, and tells Newton's method nothing.
    pub(crate) fn smoothed_curvature(self, residual: f64, width: f64) -> f64 {
        let (r, delta) = (residual / width, self.0 / width);
        (2.0 * delta).atan2(1.0 + (r - delta) * (r + delta)) / PI
    }
}

impl Loss for Huber {
    #[inline(always)]
    fn at<S: Simd>(self, _: S, z: f64, y: f64) -> Point {
        let residual = z - y;
        let inside = residual.abs() <= self.0;
        let slope = if inside { residual } else { self.0 * residual.signum() };
        Point {
            deviance: slope * (residual - 0.5 * slope),
            slope,
            curvature: if inside { 1.0 } else { 0.0 },
        }
    }
}
