//! The families of a generalised linear model: each is a distribution and a link, or softmax.

mod binomial;
mod distribution;
mod gamma;
mod gaussian;
mod huber;
mod link;
mod poisson;
mod softmax;
mod tweedie;

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use self::distribution::{Distribution, Facts, Support};
pub(crate) use self::link::{Link, normal_cdf};
use crate::design::Dataset;
use crate::error::{Error, Result, ensure, first_where, positive};
use crate::kernels::{Simd, dispatch};

/// The loss of a row with linear predictor z and response y.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Family {
    /// ½(y − z)².
    Gaussian,
    /// ln(1 + eᶻ) − yz, for y in {0, 1}.
    Logistic,
    /// −ln Φ((2y − 1)z), for y in {0, 1}.
    Probit,
    /// eᶻ − yz, for y ≥ 0.
    Poisson,
    /// y e⁻ᶻ + z, for y > 0.
    Gamma,
    /// μ^(2−p)/(2 − p) − y μ^(1−p)/(1 − p) with μ = eᶻ.
    Tweedie {
        /// p: 0 (gaussian), or at least 1. It needs y ≥ 0, and y > 0 from 2 on.
        power: f64,
    },
    /// ½r² up to |r| = δ and δ|r| − ½δ² beyond, with r = y − z.
    Huber {
        /// δ, in the units of y.
        delta: f64,
    },
    /// ln Σₖ exp(zₖ) − z_y. The parameters are one block for each class.
    Softmax {
        /// How many classes there are; y is below this.
        classes: usize,
    },
}

/// The register of families. Runs `scalar` with the family's distribution and link, compiled for
/// that pair alone, or else runs `softmax`.
macro_rules! with_pair {
    ($family:expr, |$d:ident, $l:pat_param| $scalar:expr, $softmax:expr) => {
        with_pair!(@ $family, |$d, $l| $scalar, $softmax;
            Family::Gaussian => (gaussian::Gaussian, Link::Identity),
            Family::Logistic => (binomial::Bernoulli, Link::Logit),
            Family::Probit => (binomial::Bernoulli, Link::Probit),
            Family::Poisson => (poisson::Poisson, Link::Log),
            Family::Gamma => (gamma::Gamma, Link::Log),
            Family::Tweedie { power } => (tweedie::Tweedie(power), Link::Log),
            Family::Huber { delta } => (huber::Huber(delta), Link::Identity),
        )
    };
    (@ $family:expr, |$d:ident, $l:pat_param| $scalar:expr, $softmax:expr;
        $($variant:pat => $pair:expr,)+) => {
        match $family {
            $($variant => {
                let ($d, $l) = $pair;
                $scalar
            })+
            Family::Softmax { .. } => $softmax,
        }
    };
}

/// Unweighted losses of `n` rows. With several outputs, output `k` of row `i` is at `k * n + i`.
#[derive(Default)]
pub(crate) struct Losses {
    pub deviance: Vec<f64>,
    pub score: Vec<f64>,
    /// For softmax, the probabilities p; its curvature is diag(p) − ppᵀ.
    pub curvature: Vec<f64>,
}

impl Family {
    /// Checks the family's own parameter, and names a Tweedie that is another family as that one.
    pub(crate) fn checked(self) -> Result<Self> {
        match self {
            Self::Tweedie { power: 0.0 } => return Ok(Self::Gaussian),
            Self::Tweedie { power: 1.0 } => return Ok(Self::Poisson),
            Self::Tweedie { power: 2.0 } => return Ok(Self::Gamma),
            Self::Tweedie { power } => {
                let valid = power > 1.0 && power.is_finite();
                ensure!(valid, "power", "of a Tweedie family must be 0 or at least 1, got {power}");
            }
            Self::Huber { delta } => positive("delta", delta)?,
            Self::Softmax { classes } => {
                ensure!(classes >= 2, "y", "has {classes} class, and softmax needs at least 2");
            }
            _ => {}
        }
        Ok(self)
    }

    #[inline]
    pub(crate) fn facts(self) -> Facts {
        with_pair!(self, |law, link| law.facts(link), softmax::facts(self.outputs()))
    }

    /// Linear predictors in a row.
    #[inline(always)]
    pub(crate) fn outputs(self) -> usize {
        if let Self::Softmax { classes } = self { classes } else { 1 }
    }

    pub(crate) fn is_classifier(self) -> bool {
        matches!(self.facts().support, Support::Binary | Support::Classes(_))
    }

    /// See [`Link::saturates`].
    pub(crate) fn saturates(self) -> bool {
        self.facts().link.saturates()
    }

    /// The responses that are fitted best at η = −∞ and at η = +∞, if there are such.
    pub(crate) fn responses_at_infinity(self) -> (Option<f64>, Option<f64>) {
        match self.facts().support {
            Support::NonNegative if self.saturates() => (Some(0.0), None),
            Support::Binary => (Some(0.0), Some(1.0)),
            _ => (None, None),
        }
    }

    /// Checks that the responses and offsets suit the family.
    pub(crate) fn check_data(self, data: &Dataset) -> Result<()> {
        let (y, outputs, Facts { name, support, .. }) = (&*data.y, self.outputs(), self.facts());
        let (bad, rule) = match support {
            Support::Real => (None, ""),
            Support::NonNegative => {
                (first_where(y, |y| y < 0.0), "responses that are not negative")
            }
            Support::Positive => (first_where(y, |y| y <= 0.0), "positive responses"),
            Support::Binary => {
                (first_where(y, |y| (y != 0.0) & (y != 1.0)), "labels that are 0 or 1")
            }
            Support::Classes(classes) => (
                first_where(y, |y| y < 0.0 || y >= classes as f64 || y != (y as u64) as f64),
                "labels 0, 1, 2 and so on, below the number of classes",
            ),
        };
        if let Some(i) = bad {
            let reason = format!("is {} at row {i}, but the {name} family needs {rule}", y[i]);
            return Err(Error::invalid("y", reason));
        }
        let columns = data.offset.as_ref().map_or(outputs, |offset| offset.len() / y.len());
        ensure!(
            columns == outputs,
            "offset",
            "has {columns} column(s), but needs {outputs}: one, or for softmax one for each class"
        );
        Ok(())
    }

    /// The losses at the linear predictors `eta`.
    pub(crate) fn evaluate(self, eta: &[f64], y: &[f64], out: &mut Losses) {
        out.deviance.resize(y.len(), 0.0);
        out.score.resize(eta.len(), 0.0);
        out.curvature.resize(eta.len(), 0.0);
        let Losses { deviance, score, curvature } = out;
        dispatch!(|simd| with_pair!(
            self,
            |law, link| losses(simd, (law, link), eta, y, deviance, score, curvature),
            softmax::losses(simd, (eta, y), deviance, score, curvature)
        ));
    }

    /// Replaces one row's linear predictors by its scores. Softmax has several, and saying so lets
    /// a single one stay in a register.
    #[inline(always)]
    pub(crate) fn scores<S: Simd>(self, simd: S, eta: &mut [f64], y: f64) {
        with_pair!(
            self,
            |law, link| eta[0] = law.loss(simd, link, eta[0], y).score,
            if eta.len() > 1 {
                softmax::probabilities(eta);
                eta[y as usize] -= 1.0;
            }
        );
    }

    /// Replaces the curvatures by Fisher's information.
    pub(crate) fn information(self, eta: &[f64], y: &[f64], curvature: &mut [f64]) {
        dispatch!(|simd| with_pair!(
            self,
            |law, link| for ((out, &eta), &y) in curvature.iter_mut().zip(eta).zip(y) {
                *out = law.information(simd, link, eta, y);
            },
            ()
        ));
    }

    /// Replaces the curvatures by those of Newton's matrix, which are never negative: Fisher's
    /// information where the loss is not convex. A loss with a kink has no curvature in most rows,
    /// so its curvature is averaged over Cauchy noise of scale `smoothing` in the residual.
    pub(crate) fn newton_curvature(self, smoothing: f64, eta: &[f64], y: &[f64], out: &mut [f64]) {
        match self.facts() {
            Facts { kink: Some(kink), .. } if smoothing > 0.0 => {
                for ((out, eta), y) in out.iter_mut().zip(eta).zip(y) {
                    let (r, kink) = ((eta - y) / smoothing, kink / smoothing);
                    *out = (2.0 * kink).atan2(1.0 + (r - kink) * (r + kink)) / PI;
                }
            }
            Facts { is_convex: false, .. } => self.information(eta, y, out),
            _ => {}
        }
    }

    /// For a loss with a kink inside `window`, replaces the curvatures by their means over the
    /// residuals in that window (Powell's kernel estimate).
    pub(crate) fn windowed_curvature(self, window: f64, eta: &[f64], y: &[f64], out: &mut [f64]) {
        let Some(kink) = self.facts().kink.filter(|&kink| kink < window) else { return };
        for ((out, eta), y) in out.iter_mut().zip(eta).zip(y) {
            *out = if (eta - y).abs() <= window { kink / window } else { 0.0 };
        }
    }

    /// The loss less the deviance.
    pub(crate) fn least_loss(self, y: f64) -> f64 {
        with_pair!(self, |law, _| law.least_loss(y), 0.0)
    }

    /// Replaces one row's linear predictors by its mean, or by its classes' probabilities.
    pub(crate) fn invert_link(self, eta: &mut [f64]) {
        with_pair!(self, |_law, link| eta[0] = link.mean(eta[0]), softmax::probabilities(eta));
    }

    /// The logarithm of [`Family::invert_link`].
    pub(crate) fn log_invert_link(self, eta: &mut [f64]) {
        with_pair!(
            self,
            |_law, link| eta[0] = link.log_mean(eta[0]),
            softmax::log_probabilities(eta)
        );
    }
}

#[inline(always)]
fn losses<S: Simd>(
    simd: S,
    (law, link): (impl Distribution, Link),
    eta: &[f64],
    y: &[f64],
    deviance: &mut [f64],
    score: &mut [f64],
    curvature: &mut [f64],
) {
    let n = y.len();
    let (eta, deviance) = (&eta[..n], &mut deviance[..n]);
    let (score, curvature) = (&mut score[..n], &mut curvature[..n]);
    for i in 0..n {
        let loss = law.loss(simd, link, eta[i], y[i]);
        (deviance[i], score[i], curvature[i]) = (loss.deviance, loss.score, loss.curvature);
    }
}
