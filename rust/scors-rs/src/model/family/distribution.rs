//! What a distribution must say of itself, so that no other module has to ask which it is.

use super::link::Link;
use crate::kernels::Simd;

/// The responses that a family accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Support {
    Real,
    NonNegative,
    Positive,
    Binary,
    /// From 0 to 1, with the number of trials for a weight.
    Share,
    Classes(usize),
}

/// The properties of a distribution under a link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    pub name: &'static str,
    pub support: Support,
    pub link: Link,
    /// Whether the variance has a free factor, which is estimated.
    pub has_dispersion: bool,
    /// Whether the curvature is free of y, and so equals Fisher's information.
    pub is_canonical: bool,
    pub is_convex: bool,
    /// Whether the Hessian is the same at every point.
    pub is_quadratic: bool,
    /// The greatest curvature and the greatest absolute score, where there are such.
    pub curvature_bound: Option<f64>,
    pub score_bound: Option<f64>,
    /// The size of residual at which the curvature jumps to zero, if it does.
    pub kink: Option<f64>,
    /// The open interval of linear predictors that give a possible mean, unless all do.
    pub range: Option<(f64, f64)>,
}

impl Facts {
    /// A smooth convex loss with a free dispersion and no bounds.
    pub(super) fn new(name: &'static str, support: Support, link: Link) -> Self {
        let (is_canonical, is_quadratic, curvature_bound, score_bound, kink) = Default::default();
        let (has_dispersion, is_convex) = (true, true);
        Self {
            name,
            support,
            link,
            has_dispersion,
            is_canonical,
            is_convex,
            is_quadratic,
            curvature_bound,
            score_bound,
            kink,
            range: None,
        }
    }
}

/// A row's loss and its first two derivatives in the linear predictor η.
pub(crate) struct Loss {
    /// The loss less its least value for this response: half the unit deviance.
    pub deviance: f64,
    pub score: f64,
    pub curvature: f64,
}

/// The law of a response with one linear predictor. [`Distribution::loss`] runs for every row, so
/// it is inlined, and free of branches on the data where it can be: its loop then vectorises.
pub(super) trait Distribution: Copy {
    fn facts(self, link: Link) -> Facts;

    fn loss<S: Simd>(self, simd: S, link: Link, eta: f64, y: f64) -> Loss;

    /// Fisher's information: the curvature's mean over the responses, at unit dispersion.
    #[inline(always)]
    fn information<S: Simd>(self, simd: S, link: Link, eta: f64, y: f64) -> f64 {
        self.loss(simd, link, eta, y).curvature
    }

    /// The loss less the deviance: its value in the saturated model.
    fn least_loss(self, _y: f64) -> f64 {
        0.0
    }
}

/// `y * value`, but zero where `y` is, even if `value` is infinite.
#[inline(always)]
pub(super) fn times(y: f64, value: f64) -> f64 {
    if y == 0.0 { 0.0 } else { y * value }
}
