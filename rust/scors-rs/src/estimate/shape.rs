//! The maximum likelihood estimate of a negative binomial's θ.
//!
//! The coefficients are fitted at each θ, and the secant method finds the root of the score in
//! ln θ. It starts from the moment estimate at the Poisson fit.

use super::exact::Fitting;
use crate::error::{Error, Result};
use crate::model::{Query, Setup};
use crate::newton::Optimum;
use crate::warning::Warning;

/// θ is found to within this many of its standard errors.
const TOLERANCE: f64 = 1e-6;
/// The longest step in ln θ, since the score is far from linear over a longer one.
const LONGEST_STEP: f64 = 2.0;
/// Enough steps to cross any range of θ that the data can tell apart, and then to converge.
const MOST_STEPS: usize = 50;

impl Fitting<'_> {
    /// The optimum over the coefficients and θ, which it leaves in `setup`.
    pub(super) fn with_free_shape(
        &self,
        setup: &mut Setup,
        x0: Option<Vec<f64>>,
    ) -> Result<Optimum> {
        let mut iterations = 0;
        let mut fit = |theta: f64, x0: Option<Vec<f64>>| {
            setup.model.family = setup.model.family.with_shape(theta);
            let mut optimum = self.at_shape(setup, x0)?;
            iterations += optimum.solution.n_iter;
            optimum.solution.n_iter = iterations;
            let query = Query { shape: true, ..Query::at(&optimum.theta) };
            let sums = self.source.pass(&setup.model, &query, self.control)?.shape;
            sums.iter()
                .all(|sum| sum.is_finite())
                .then_some((optimum, sums))
                .ok_or_else(Error::overflow)
        };
        let (mut optimum, [excess, squares]) = fit(f64::INFINITY, x0)?;
        // The excess is twice the score in 1/θ at zero.
        if excess <= 0.0 || optimum.point.totals.deviance <= f64::EPSILON {
            optimum.solution.warnings.push(Warning::NotOverdispersed);
            return Ok(optimum);
        }
        let (mut here, mut last) = ((squares / excess).ln(), None);
        let (mut low, mut high) = (f64::NEG_INFINITY, f64::INFINITY);
        for _ in 0..MOST_STEPS {
            let (next, [score, information]) = fit(here.exp(), Some(optimum.solution.x.to_vec()))?;
            optimum = next;
            *(if score > 0.0 { &mut low } else { &mut high }) = here;
            if score.abs() <= TOLERANCE * information.sqrt() || high - low <= TOLERANCE {
                return Ok(optimum);
            }
            let step = match last.map(|(there, other): (f64, f64)| (other - score) / (here - there))
            {
                None => score / information,
                Some(curvature) if curvature > 0.0 => score / curvature,
                Some(_) => LONGEST_STEP.copysign(score),
            };
            last = Some((here, score));
            here += step.clamp(-LONGEST_STEP, LONGEST_STEP);
            if here <= low || here >= high {
                here = 0.5 * (low + high);
            }
        }
        let iterations = optimum.solution.n_iter;
        optimum.solution.warnings.push(Warning::NotConverged { iterations });
        Ok(optimum)
    }
}
