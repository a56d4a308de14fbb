//! The Bernoulli distribution, and the binomial one of a share y: −y ln μ − (1 − y) ln(1 − μ).

use super::distribution::{Distribution, Facts, Loss, Support, times};
use super::link::{Link, normal_tail};
use crate::kernels::Simd;
use crate::kernels::elementary::{exp_decay, ln_1p_unit};

#[derive(Clone, Copy)]
pub(super) struct Bernoulli;

impl Distribution for Bernoulli {
    fn facts(self, link: Link) -> Facts {
        let logit = link == Link::Logit;
        Facts {
            has_dispersion: false,
            is_canonical: logit,
            curvature_bound: Some(if logit { 0.25 } else { 1.0 }),
            score_bound: logit.then_some(1.0),
            ..Facts::new(if logit { "logistic" } else { "probit" }, Support::Binary, link)
        }
    }

    #[inline(always)]
    fn loss<S: Simd>(self, simd: S, link: Link, eta: f64, y: f64) -> Loss {
        let sign = 1.0 - 2.0 * y;
        // The linear predictor of the class that was not seen.
        let against = sign * eta;
        if link == Link::Probit {
            let (deviance, ratio, excess) = normal_tail(-against);
            return Loss { deviance, score: sign * ratio, curvature: ratio * excess };
        }
        let odds = exp_decay(simd, -eta.abs());
        let likelier = 1.0 / (1.0 + odds);
        Loss {
            deviance: ln_1p_unit(simd, odds) + if against > 0.0 { against } else { 0.0 },
            score: sign * if against > 0.0 { 1.0 } else { odds } * likelier,
            curvature: odds * likelier * likelier,
        }
    }

    #[inline(always)]
    fn information<S: Simd>(self, simd: S, link: Link, eta: f64, _: f64) -> f64 {
        -self.loss(simd, link, eta, 0.0).score * self.loss(simd, link, eta, 1.0).score
    }
}

/// The loss of a share under any link, and Fisher's information.
pub(super) fn share_loss(link: Link, eta: f64, y: f64) -> (Loss, f64) {
    let (event, rest) = (link.log_mean_derivatives(eta), link.log_rest_derivatives(eta));
    let [loss, score, curvature] = [0, 1, 2].map(|k| -times(y, event[k]) - times(1.0 - y, rest[k]));
    (Loss { deviance: loss - entropy(y), score, curvature }, -times(event[1], rest[1]))
}

/// The least loss of a share.
pub(super) fn entropy(y: f64) -> f64 {
    if y == 0.0 || y == 1.0 { 0.0 } else { -y * y.ln() - (1.0 - y) * (-y).ln_1p() }
}
