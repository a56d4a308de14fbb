//! Where Newton's method begins.

use super::refresh::SAMPLING_RATE;
use crate::linalg::Symmetric;
use crate::model::Setup;

/// A point, and what is known there.
pub(crate) struct Start {
    pub theta: Vec<f64>,
    /// About the null model's objective. A start above it is compared with the null model.
    pub reference: f64,
    /// An estimate of the rows' Hessian.
    pub hessian: Option<Symmetric>,
    /// Leverages and the rows' total curvature, by which to sample the first Hessian.
    pub sketch: Vec<f64>,
    pub curvature: f64,
    /// Sampled rows for each parameter.
    pub rate: f64,
    /// The width over which a kink's curvature is smoothed at first.
    pub smoothing: f64,
    pub seed: u64,
}

impl Start {
    /// The null model.
    pub(crate) fn cold(setup: &Setup, seed: u64) -> Self {
        let (reference, hessian, sketch, curvature) = Default::default();
        let (theta, smoothing) = (setup.null_parameters(), setup.first_smoothing());
        Self { theta, reference, hessian, sketch, curvature, rate: SAMPLING_RATE, smoothing, seed }
    }
}
