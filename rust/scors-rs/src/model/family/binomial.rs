//! The Bernoulli distribution: −y ln μ − (1 − y) ln(1 − μ).

use super::distribution::{Distribution, Facts, Loss, Support};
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
