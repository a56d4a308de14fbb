//! How well a model fits.

use crate::model::{Family, Responses};

/// A fit's deviance and likelihood, in the conventions of R's `glm`. None includes the penalty.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Statistics {
    /// Twice the weighted loss, less the saturated model's.
    pub deviance: f64,
    /// That of the model with only the offset and any intercept. There is none for Huber's loss,
    /// for softmax with an offset, or where the offset alone gives impossible means.
    pub null_deviance: Option<f64>,
    /// With the mean deviance for a free dispersion. There is none for Tweedie's or Huber's loss.
    pub log_likelihood: Option<f64>,
    /// Twice the parameters less twice the log likelihood. An estimated dispersion or θ counts as a
    /// parameter, and a coefficient that a lasso has made zero does not.
    pub aic: Option<f64>,
}

impl Statistics {
    /// For a model with this many `parameters`, apart from its dispersion.
    pub(crate) fn new(
        (family, intercept): (Family, bool),
        deviance: f64,
        responses: Option<&Responses>,
        parameters: f64,
    ) -> Self {
        let deviance = deviance.max(0.0);
        let log_likelihood = responses.and_then(|sums| family.log_likelihood(deviance, sums));
        let parameters = parameters + f64::from(family.facts().has_dispersion);
        Self {
            deviance,
            null_deviance: responses.and_then(|sums| sums.null_deviance(family, intercept)),
            log_likelihood,
            aic: log_likelihood.map(|value| 2.0 * (parameters - value)),
        }
    }
}
