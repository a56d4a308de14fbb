//! Any distribution under any link that suits it. The usual pairs have loops of their own; these
//! share one, which applies the chain rule to the loss under the distribution's usual link.

use serde::{Deserialize, Serialize};

use super::distribution::{Distribution, Facts, Loss, Support};
use super::link::Link;
use super::{binomial, gamma, gaussian, negative_binomial, poisson, tweedie};
use crate::kernels::Simd;

/// The inverse gaussian is the Tweedie distribution of this power.
const INVERSE_GAUSSIAN_POWER: f64 = 3.0;

/// A distribution, apart from its link.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Law {
    Gaussian,
    Bernoulli,
    Binomial,
    Poisson,
    Gamma,
    InverseGaussian,
    Tweedie(f64),
    NegativeBinomial(Option<f64>),
}

/// A distribution with a link other than its default, from
/// [`Family::with_link`](crate::Family::with_link).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Linked {
    pub(super) law: Law,
    pub(super) link: Link,
    #[serde(default)]
    pub(super) barrier: Option<Barrier>,
}

/// Adds `strength` × ln(1 + `width`/d) to the loss of a row whose linear predictor is at the
/// distance d from an edge of its range.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Barrier {
    pub strength: f64,
    pub width: f64,
}

/// Runs `positive` with a distribution of positive means, whose own link is the logarithm.
macro_rules! with_log_law {
    ($law:expr, |$d:ident| $positive:expr, $($rest:tt)+) => {
        match $law {
            Law::Poisson => { let $d = poisson::Poisson; $positive }
            Law::Gamma => { let $d = gamma::Gamma; $positive }
            Law::InverseGaussian => { let $d = tweedie::Tweedie(INVERSE_GAUSSIAN_POWER); $positive }
            Law::Tweedie(power) => { let $d = tweedie::Tweedie(power); $positive }
            Law::NegativeBinomial(theta) => {
                let $d = negative_binomial::NegativeBinomial::new(theta);
                $positive
            }
            $($rest)+
        }
    };
}

impl Law {
    /// The links that suit it, with its default first.
    pub(super) fn links(self) -> &'static [Link] {
        use Link::{Cloglog, Identity, Inverse, Log, Logit, Probit, Sqrt};
        match self {
            Self::Gaussian => &[Identity, Log, Inverse],
            Self::Bernoulli => &[Logit, Probit, Cloglog],
            Self::Binomial => &[Logit, Probit, Cloglog, Log, Identity],
            // Under the inverse link a response of zero would be fitted best at η = +∞.
            Self::Poisson | Self::NegativeBinomial(_) => &[Log, Identity, Sqrt],
            Self::Tweedie(power) if power < 2.0 => &[Log, Identity, Sqrt],
            Self::Gamma | Self::InverseGaussian | Self::Tweedie(_) => {
                &[Log, Identity, Inverse, Sqrt]
            }
        }
    }

    /// The open interval of linear predictors that give it a possible mean, unless all do.
    fn range(self, link: Link) -> Option<(f64, f64)> {
        match (self, link) {
            (Self::Binomial, Link::Identity) => Some((0.0, 1.0)),
            (Self::Binomial, Link::Log) => Some((f64::NEG_INFINITY, 0.0)),
            (Self::Gaussian, Link::Identity) => None,
            _ => (!link.saturates()).then_some((0.0, f64::INFINITY)),
        }
    }
}

impl Linked {
    pub(super) fn new(law: Law, link: Link) -> Self {
        Self { law, link, barrier: None }
    }

    /// The loss and Fisher's information. Outside the range the loss is infinite.
    #[inline(never)]
    fn evaluate(self, eta: f64, y: f64) -> (Loss, f64) {
        let (link, simd, range) = (self.link, pulp::Scalar, self.law.range(self.link));
        if range.is_some_and(|(low, high)| eta <= low || eta >= high) {
            return (Loss { deviance: f64::INFINITY, score: 0.0, curvature: 0.0 }, 0.0);
        }
        let chain = |loss: Loss, information: f64, [_, slope, bend]: [f64; 3]| {
            let curvature = loss.curvature * slope * slope + loss.score * bend;
            (Loss { score: loss.score * slope, curvature, ..loss }, information * slope * slope)
        };
        let (mut loss, mut information) = with_log_law!(
            self.law,
            |law| {
                let log @ [t, ..] = link.log_mean_derivatives(eta);
                chain(law.loss(simd, Link::Log, t, y), law.information(simd, Link::Log, t, y), log)
            },
            Law::Gaussian => {
                let (mean, [_, slope, bend]) = (link.mean(eta), link.log_mean_derivatives(eta));
                let loss = gaussian::Gaussian.loss(simd, link, mean, y);
                chain(loss, 1.0, [mean, mean * slope, mean * (bend + slope * slope)])
            }
            Law::Bernoulli | Law::Binomial => binomial::share_loss(link, eta, y),
        );
        if let (Some(Barrier { strength, width }), Some((low, high))) = (self.barrier, range) {
            for (distance, sign) in [(eta - low, 1.0), (high - eta, -1.0)] {
                let (near, far) = (distance.recip(), (distance + width).recip());
                let curvature = strength * (near * near - far * far);
                loss.deviance += strength * (width * near).ln_1p();
                loss.score += sign * strength * (far - near);
                loss.curvature += curvature;
                information += curvature;
            }
        }
        (loss, information)
    }
}

impl Distribution for Linked {
    fn facts(self, link: Link) -> Facts {
        let usual = with_log_law!(
            self.law,
            |law| law.facts(link),
            Law::Gaussian => gaussian::Gaussian.facts(link),
            Law::Bernoulli | Law::Binomial => binomial::Bernoulli.facts(link),
        );
        let (name, support) = match self.law {
            Law::Bernoulli => ("cloglog", Support::Binary),
            Law::Binomial => ("binomial", Support::Share),
            Law::InverseGaussian => ("inverse_gaussian", usual.support),
            _ => (usual.name, usual.support),
        };
        let is_canonical =
            matches!((self.law, link), (Law::Binomial, Link::Logit) | (Law::Gamma, Link::Inverse));
        let is_convex = matches!(
            (self.law, link),
            (Law::Bernoulli | Law::Binomial | Law::Poisson, _)
                | (Law::Gamma | Law::InverseGaussian, Link::Inverse)
        );
        let is_bounded = matches!(link, Link::Logit | Link::Probit);
        Facts {
            has_dispersion: usual.has_dispersion,
            is_canonical,
            is_convex,
            curvature_bound: usual.curvature_bound.filter(|_| is_bounded),
            score_bound: usual.score_bound.filter(|_| is_bounded),
            range: self.law.range(link),
            ..Facts::new(name, support, link)
        }
    }

    #[inline(always)]
    fn loss<S: Simd>(self, _: S, _: Link, eta: f64, y: f64) -> Loss {
        self.evaluate(eta, y).0
    }

    #[inline(always)]
    fn information<S: Simd>(self, _: S, _: Link, eta: f64, y: f64) -> f64 {
        self.evaluate(eta, y).1
    }

    fn least_loss(self, y: f64) -> f64 {
        with_log_law!(
            self.law,
            |law| law.least_loss(y),
            Law::Gaussian => 0.0,
            Law::Bernoulli | Law::Binomial => binomial::entropy(y),
        )
    }
}
