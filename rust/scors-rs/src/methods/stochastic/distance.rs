//! Whether a run on a linear model ended far from the optimum.
//!
//! What one Newton step gains is a lower bound on the gap, however rough its Hessian, so the check
//! can miss a gap but not invent one. The unit is the noise floor, the exact fit's own expected
//! excess loss. With m gradients of N terms, the best stochastic run ends N/m floors away.

use super::row_curvature::sampled_hessian;
use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::inner;
use crate::linalg::{Factor, moved};
use crate::model::{Curvature, FiniteSum, Glm, Query, Regulariser, Structure};
use crate::warning::Warning;

/// A run is far off beyond this many times 1 + N/m floors, which chance does not bring about.
const FAR: f64 = 10.0;
/// One row with a mean far too large would make Pearson's dispersion large enough to excuse itself.
/// So that counts as at most this many mean deviances.
const PEARSON_EXCESS: f64 = 4.0;
/// Rows in the Hessian for each parameter, and in all at least.
const ROWS_PER_PARAMETER: f64 = 16.0;
const LEAST_ROWS: f64 = 1000.0;
/// The Hessian costs less than the run's own rows if d² is under half their number, and next to
/// nothing up to this dimension. Otherwise its diagonal serves.
const CHEAP_DIM: usize = 128;
/// Lengths of the step that are tried, each a quarter of the last.
const TRIES: i32 = 6;
/// Below this share of the deviance at zero, what a step can halve is not noise but the last
/// digits of an exact fit, which has no floor to measure by.
const EXACT_FIT: f64 = 1e-6;

/// Judges `x`, after a call that read `rows` terms, in a run that has used `gradients` in all.
/// The check costs a pass, so a call that made less than one is not judged.
pub(super) fn check(
    problem: &dyn FiniteSum,
    x: &[f64],
    rows: f64,
    gradients: f64,
    control: &Control,
) -> Result<Option<Warning>> {
    let (n, dim) = (problem.n_samples() as f64, x.len());
    let (Structure::Linear(glm), true) = (problem.structure(), rows >= n) else { return Ok(None) };
    let penalty = Regulariser::of(glm);
    let is_full = !penalty.has_kinks() && (dim <= CHEAP_DIM || (dim as f64).powi(2) < rows / 2.0);
    let curvature = if is_full { Curvature::None } else { Curvature::Diagonal };
    let summary = glm.pass(&Query { curvature, ..Query::at(x) }, control)?;
    if !summary.is_finite() {
        return Ok(Some(Warning::FarFromOptimum { floors: f64::INFINITY }));
    }
    let (family, totals) = (glm.model.family, summary.totals);
    let by_deviance =
        PEARSON_EXCESS * 2.0 * totals.deviance * totals.weight_squares / totals.weight.powi(2);
    let dispersion = totals.dispersion(family);
    let dispersion = if family.is_classifier() { dispersion } else { dispersion.min(by_deviance) };
    let floor = dispersion * dim as f64 / (2.0 * glm.total_weight);
    let allowed = FAR * (1.0 + n / gradients) * floor;
    let mut gradient: Vec<f64> = summary.gradient.iter().map(|g| g / glm.total_weight).collect();
    penalty.add_ridge_gradient(x, &mut gradient);

    let step = if is_full {
        newton_step(glm, x, &gradient, control)?
    } else {
        let along = |j: usize| match summary.diagonal[j] / glm.total_weight + penalty.l2[j] {
            curvature if curvature > 0.0 => {
                penalty.proximal(j, x[j], gradient[j], curvature) - x[j]
            }
            _ => 0.0,
        };
        (0..dim).map(along).collect()
    };
    let value = |x: &[f64]| {
        let summary = glm.pass(&Query::at(x), control);
        summary.map(|summary| summary.totals.deviance / glm.total_weight + penalty.value(x))
    };
    let before = summary.totals.deviance / glm.total_weight + penalty.value(x);
    let lasso = penalty.lasso_value(&moved(x, 1.0, &step)) - penalty.lasso_value(x);
    let promised = -inner(&gradient, &step) - lasso;
    // A convex objective gains at most the promised share, so most runs need no further pass.
    for length in (0..TRIES).map(|i| 0.25f64.powi(i)).take_while(|t| t * promised > allowed) {
        let gain = before - value(&moved(x, length, &step))?;
        if gain > allowed {
            let is_exact = before < EXACT_FIT * value(&vec![0.0; dim])? && gain > before / 2.0;
            return Ok((!is_exact).then_some(Warning::FarFromOptimum { floors: gain / floor }));
        }
    }
    Ok(None)
}

fn newton_step(glm: &Glm, x: &[f64], gradient: &[f64], control: &Control) -> Result<Vec<f64>> {
    let chance = (ROWS_PER_PARAMETER * x.len() as f64).max(LEAST_ROWS) / glm.n_samples() as f64;
    let hessian = sampled_hessian(glm, x, |_| chance, 0, control)?;
    if !hessian.is_finite() {
        return Ok(vec![0.0; x.len()]);
    }
    Ok(Factor::new(&hessian).solve(gradient).iter().map(|step| -step).collect())
}
