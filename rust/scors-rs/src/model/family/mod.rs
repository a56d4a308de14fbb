//! The families of a generalised linear model: each is a distribution and a link, or softmax.

mod binomial;
mod distribution;
mod gamma;
mod gaussian;
mod huber;
mod likelihood;
mod link;
mod linked;
mod negative_binomial;
mod poisson;
mod softmax;
mod tweedie;

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use self::distribution::{Distribution, Facts, Support};
pub use self::link::Link;
pub(crate) use self::link::normal_cdf;
pub(crate) use self::linked::Barrier;
use self::linked::Law;
pub use self::linked::Linked;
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
    /// −y ln μ − (1 − y) ln(1 − μ) with μ = 1 − exp(−eᶻ), for y in {0, 1}.
    Cloglog,
    /// ln(1 + eᶻ) − yz, for a share y from 0 to 1 whose weight is its number of trials.
    Binomial,
    /// y e⁻²ᶻ/2 − e⁻ᶻ, for y > 0.
    InverseGaussian,
    /// (y + θ) ln(1 + eᶻ/θ) − yz, for y ≥ 0.
    NegativeBinomial {
        /// θ, in the variance μ + μ²/θ. An [`Estimator`](crate::Estimator) estimates it if it is
        /// not given.
        theta: Option<f64>,
    },
    /// One of the others under another link; see [`Family::with_link`].
    Linked(Linked),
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
            Family::NegativeBinomial { theta } => {
                (negative_binomial::NegativeBinomial::new(theta), Link::Log)
            },
            family @ (Family::Cloglog
                | Family::Binomial
                | Family::InverseGaussian
                | Family::Linked(_)) => family.linked(),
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
    /// The same distribution under this link, unless the two make no sense together.
    ///
    /// Under some links not every linear predictor gives a possible mean. An
    /// [`Estimator`](crate::Estimator) keeps every row's inside the range that does.
    pub fn with_link(self, link: Link) -> Result<Self> {
        let family = self.checked()?;
        let (Facts { name, link: own, .. }, pair) = (family.facts(), family.pair());
        let suitable = pair.map_or(std::slice::from_ref(&own), |(law, _)| law.links());
        if !suitable.contains(&link) {
            let names: Vec<String> = suitable.iter().map(|link| link.name()).collect();
            let (link, family) =
                (format!("the {} link", link.name()), format!("the {name} family"));
            return Err(Error::unsupported(link, family, format!("use {}", names.join(" or "))));
        }
        Ok(pair.map_or(family, |(law, _)| Self::of_pair(law, link)))
    }

    /// The distribution and the link. Huber's loss and softmax are no such pair.
    fn pair(self) -> Option<(Law, Link)> {
        Some(match self {
            Self::Gaussian => (Law::Gaussian, Link::Identity),
            Self::Logistic => (Law::Bernoulli, Link::Logit),
            Self::Probit => (Law::Bernoulli, Link::Probit),
            Self::Cloglog => (Law::Bernoulli, Link::Cloglog),
            Self::Binomial => (Law::Binomial, Link::Logit),
            Self::Poisson => (Law::Poisson, Link::Log),
            Self::Gamma => (Law::Gamma, Link::Log),
            Self::InverseGaussian => (Law::InverseGaussian, Link::Log),
            Self::Tweedie { power } => (Law::Tweedie(power), Link::Log),
            Self::NegativeBinomial { theta } => (Law::NegativeBinomial(theta), Link::Log),
            Self::Linked(Linked { law, link, .. }) => (law, link),
            Self::Huber { .. } | Self::Softmax { .. } => return None,
        })
    }

    /// The inverse of [`Family::pair`].
    fn of_pair(law: Law, link: Link) -> Self {
        match (law, link) {
            (Law::Gaussian, Link::Identity) => Self::Gaussian,
            (Law::Bernoulli, Link::Logit) => Self::Logistic,
            (Law::Bernoulli, Link::Probit) => Self::Probit,
            (Law::Bernoulli, Link::Cloglog) => Self::Cloglog,
            (Law::Binomial, Link::Logit) => Self::Binomial,
            (Law::Poisson, Link::Log) => Self::Poisson,
            (Law::Gamma, Link::Log) => Self::Gamma,
            (Law::InverseGaussian, Link::Log) => Self::InverseGaussian,
            (Law::Tweedie(power), Link::Log) => Self::Tweedie { power },
            (Law::NegativeBinomial(theta), Link::Log) => Self::NegativeBinomial { theta },
            _ => Self::Linked(Linked::new(law, link)),
        }
    }

    /// For a family without a loop of its own.
    #[inline(always)]
    fn linked(self) -> (Linked, Link) {
        let linked = match self {
            Self::Linked(linked) => linked,
            Self::Cloglog => Linked::new(Law::Bernoulli, Link::Cloglog),
            Self::Binomial => Linked::new(Law::Binomial, Link::Logit),
            _ => Linked::new(Law::InverseGaussian, Link::Log),
        };
        (linked, linked.link)
    }

    /// The same distribution under its default link, which has no range to leave.
    pub(crate) fn with_default_link(self) -> Self {
        self.pair().map_or(self, |(law, _)| Self::of_pair(law, law.links()[0]))
    }

    /// The family with the same loss that also takes any mean of its responses for a response.
    pub(crate) fn of_means(self) -> Self {
        match self.pair() {
            Some((Law::Bernoulli, link)) => Self::of_pair(Law::Binomial, link),
            _ => self,
        }
    }

    pub(crate) fn with_barrier(self, barrier: Option<Barrier>) -> Self {
        if let Self::Linked(linked) = self {
            Self::Linked(Linked { barrier, ..linked })
        } else {
            self
        }
    }

    /// A negative binomial's θ, if it is known.
    pub(crate) fn shape(self) -> Option<f64> {
        if let Some((Law::NegativeBinomial(theta), _)) = self.pair() { theta } else { None }
    }

    /// Whether it is a negative binomial whose θ is to be estimated.
    pub(crate) fn has_free_shape(self) -> bool {
        matches!(self.pair(), Some((Law::NegativeBinomial(None), _)))
    }

    /// The negative binomial with this link and this θ. An infinite one gives the Poisson family.
    pub(crate) fn with_shape(self, theta: f64) -> Self {
        let law = if theta.is_finite() { Law::NegativeBinomial(Some(theta)) } else { Law::Poisson };
        Self::of_pair(law, self.facts().link)
    }

    /// Two terms whose sums have a ratio that estimates a negative binomial's θ. If it has one, the
    /// score in ln θ and its square, which give a step. Else (y − μ)² − y and μ², which give 1/θ.
    pub(crate) fn shape_terms(self, eta: f64, y: f64) -> [f64; 2] {
        let mean = self.facts().link.mean(eta);
        match self.shape().map(|theta| negative_binomial::shape_score(theta, mean, y)) {
            Some(score) => [score, score * score],
            None => [(y - mean).powi(2) - y, mean * mean],
        }
    }

    /// What keeps the family from any method but an exact fit of all the rows, if anything does.
    pub(crate) fn needs_exact_fit(self) -> Option<String> {
        let Facts { name, link, range, .. } = self.facts();
        if self.has_free_shape() {
            return Some("a negative binomial whose theta is not given".into());
        }
        range.map(|_| format!("the {} link of the {name} family, which has a range", link.name()))
    }

    /// Whether a row's weight is its number of trials.
    pub(crate) fn has_trials(self) -> bool {
        self.facts().support == Support::Share
    }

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
            Self::NegativeBinomial { theta: Some(theta) } => positive("theta", theta)?,
            Self::Linked(Linked { law, link, .. }) => {
                return Self::of_pair(law, law.links()[0]).with_link(link);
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
        let Facts { support, link, range, .. } = self.facts();
        match support {
            _ if !link.saturates() => (None, None),
            Support::NonNegative => (Some(0.0), None),
            Support::Binary | Support::Share => (Some(0.0), range.is_none().then_some(1.0)),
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
            Support::Share => (
                first_where(y, |y| !(0.0..=1.0).contains(&y)),
                "shares from 0 to 1; divide the successes by the trials, and give those as \
                 sample_weight",
            ),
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
