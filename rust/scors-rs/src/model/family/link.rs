//! Links g, which tie a row's mean μ to its linear predictor η = g(μ).

use std::f64::consts::{FRAC_1_SQRT_2, PI};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Link {
    Identity,
    Log,
    Logit,
    Probit,
}

/// Φ(η) is near the logistic function of this many times η.
const PROBIT_TO_LOGIT: f64 = 1.8;
/// Below this, Φ is computed from Laplace's continued fraction, which keeps its relative accuracy.
const NORMAL_TAIL: f64 = -8.0;
/// The relative error of a mean over many rows.
const MEAN_ROUNDING: f64 = 1e-12;

impl Link {
    /// μ = g⁻¹(η).
    pub(crate) fn mean(self, eta: f64) -> f64 {
        match self {
            Self::Identity => eta,
            Self::Log => eta.exp(),
            Self::Logit => 1.0 / (1.0 + (-eta).exp()),
            Self::Probit => normal_cdf(eta),
        }
    }

    /// ln μ, which stays accurate where μ underflows.
    pub(crate) fn log_mean(self, eta: f64) -> f64 {
        match self {
            Self::Identity => eta.ln(),
            Self::Log => eta,
            Self::Logit => eta.min(0.0) - (-eta.abs()).exp().ln_1p(),
            Self::Probit => -normal_tail(eta).0,
        }
    }

    /// About g(μ), for a start. `inside` moves a share or a mean off zero.
    pub(crate) fn start(self, mean: f64, inside: impl Fn(f64) -> f64) -> f64 {
        // A weighted mean of ones may miss one by its rounding.
        let rest = if 1.0 - mean > MEAN_ROUNDING { 1.0 - mean } else { 0.0 };
        let logit = || inside(mean).ln() - inside(rest).ln();
        match self {
            Self::Identity => mean,
            Self::Log => inside(mean).ln(),
            Self::Logit => logit(),
            Self::Probit => logit() / PROBIT_TO_LOGIT,
        }
    }

    /// Whether μ nears the end of its range only as η goes to infinity. Then η has no units, a
    /// row's curvature changes by about a factor e for each unit of η, and data can be separated.
    pub(crate) fn saturates(self) -> bool {
        self != Self::Identity
    }
}

pub(crate) fn normal_cdf(t: f64) -> f64 {
    0.5 * libm::erfc(-t * FRAC_1_SQRT_2)
}

/// −ln Φ(t), the inverse Mills ratio m = φ(t)/Φ(t), and m + t.
pub(super) fn normal_tail(t: f64) -> (f64, f64, f64) {
    let ln_density = -0.5 * (t * t + (2.0 * PI).ln());
    if t < NORMAL_TAIL {
        let excess = (1..=24).rev().fold(0.0, |rest, k| f64::from(k) / (rest - t));
        return ((excess - t).ln() - ln_density, excess - t, excess);
    }
    let small = normal_cdf(-t.abs());
    let (cdf, ln_cdf) = if t < 0.0 { (small, small.ln()) } else { (1.0 - small, (-small).ln_1p()) };
    let ratio = ln_density.exp() / cdf;
    (-ln_cdf, ratio, ratio + t)
}
