//! Links g, which tie a row's mean μ to its linear predictor η = g(μ).

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, PI};

use serde::{Deserialize, Serialize};

/// The function that gives a row's linear predictor η from its mean μ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Link {
    /// μ.
    Identity,
    /// ln μ.
    Log,
    /// ln(μ/(1 − μ)).
    Logit,
    /// Φ⁻¹(μ).
    Probit,
    /// ln(−ln(1 − μ)).
    Cloglog,
    /// 1/μ, for μ > 0.
    Inverse,
    /// √μ.
    Sqrt,
}

/// Φ(η) is near the logistic function of this many times η.
const PROBIT_TO_LOGIT: f64 = 1.8;
/// Below this, Φ is computed from Laplace's continued fraction, which keeps its relative accuracy.
const NORMAL_TAIL: f64 = -8.0;
/// The relative error of a mean over many rows.
const MEAN_ROUNDING: f64 = 1e-12;
/// Below this value of eᵑ, the cloglog link's derivatives come from their series.
const SMALL_HAZARD: f64 = 1e-5;

impl Link {
    pub(crate) fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// μ = g⁻¹(η).
    pub(crate) fn mean(self, eta: f64) -> f64 {
        match self {
            Self::Identity => eta,
            Self::Log => eta.exp(),
            Self::Logit => 1.0 / (1.0 + (-eta).exp()),
            Self::Probit => normal_cdf(eta),
            Self::Cloglog => -(-eta.exp()).exp_m1(),
            Self::Inverse => eta.recip(),
            Self::Sqrt => eta * eta,
        }
    }

    /// ln μ, which stays accurate where μ underflows.
    pub(crate) fn log_mean(self, eta: f64) -> f64 {
        self.log_mean_derivatives(eta)[0]
    }

    /// ln μ, and its first two derivatives in η.
    pub(super) fn log_mean_derivatives(self, eta: f64) -> [f64; 3] {
        let power = |p: f64| [p * eta.ln(), p / eta, -p / (eta * eta)];
        match self {
            Self::Identity => power(1.0),
            Self::Inverse => power(-1.0),
            Self::Sqrt => power(2.0),
            Self::Log => [eta, 1.0, 0.0],
            Self::Logit => {
                let odds = (-eta.abs()).exp();
                let rest = if eta > 0.0 { odds } else { 1.0 } / (1.0 + odds);
                [eta.min(0.0) - odds.ln_1p(), rest, -odds / (1.0 + odds).powi(2)]
            }
            Self::Probit => {
                let (loss, ratio, excess) = normal_tail(eta);
                [-loss, ratio, -ratio * excess]
            }
            Self::Cloglog => {
                let hazard = eta.exp().min(f64::MAX);
                if hazard < SMALL_HAZARD {
                    let (half, square) = (hazard / 2.0, hazard * hazard / 24.0);
                    return [eta - half + square, 1.0 - half + 2.0 * square, 4.0 * square - half];
                }
                let slope = hazard / hazard.exp_m1();
                [ln_1m_exp(-hazard), slope, slope * (1.0 - hazard - slope)]
            }
        }
    }

    /// For a mean that is a probability, ln(1 − μ) and its first two derivatives in η.
    pub(super) fn log_rest_derivatives(self, eta: f64) -> [f64; 3] {
        let reflected = |[value, slope, bend]: [f64; 3]| [value, -slope, bend];
        match self {
            Self::Cloglog => [-eta.exp(); 3],
            Self::Log => {
                let odds = (-eta).exp_m1().recip();
                [ln_1m_exp(eta), -odds, -odds * (1.0 + odds)]
            }
            Self::Identity => reflected(self.log_mean_derivatives(1.0 - eta)),
            _ => reflected(self.log_mean_derivatives(-eta)),
        }
    }

    /// For a classifier's link, 1 − μ and its logarithm, each accurate where it is small.
    pub(crate) fn rest(self, eta: f64, in_logs: bool) -> f64 {
        match (self, in_logs) {
            (_, true) => self.log_rest_derivatives(eta)[0],
            (Self::Cloglog, false) => (-eta.exp()).exp(),
            (_, false) => self.mean(-eta),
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
            Self::Cloglog => logit().exp().ln_1p().ln(),
            Self::Inverse => inside(mean).recip(),
            Self::Sqrt => inside(mean).sqrt(),
        }
    }

    /// Whether μ nears the end of its range only as η goes to infinity. Then η has no units, a
    /// row's curvature changes by about a factor e for each unit of η, and data can be separated.
    pub(crate) fn saturates(self) -> bool {
        matches!(self, Self::Log | Self::Logit | Self::Probit | Self::Cloglog)
    }
}

/// ln(1 − eᵗ) for t < 0, accurate at both ends.
fn ln_1m_exp(t: f64) -> f64 {
    if t > -LN_2 { (-t.exp_m1()).ln() } else { (-t.exp()).ln_1p() }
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
