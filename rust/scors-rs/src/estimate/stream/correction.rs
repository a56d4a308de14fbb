//! What the kept rows say of the error in the dropped rows' expansions.
//!
//! In each pool, a kept row's error r = s(η) − s₀ − a₀(η − η₀) is regressed on the pool's controls
//! and on a₀(η − η₀). The pool's totals give the fitted part for its dropped rows exactly, and only
//! the residuals are estimated from the sample.

use super::kept::{Kept, Measured};
use super::pool::{CONTROLS, control_values};
use super::regression::Members;
use crate::control::Control;
use crate::design::{Dataset, Tile};
use crate::error::Result;
use crate::kernels::Aligned;
use crate::kernels::vector::{add_scaled, total};
use crate::linalg::moved;
use crate::model::{LinearModel, curvature, in_shares};

/// What stands for the dropped rows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Basis {
    /// Their pools, corrected by the sample.
    Pools,
    /// The sample alone, which is far noisier, but has a convex objective.
    Sample,
}

/// The correction at one point.
#[derive(Default)]
pub(super) struct Correction {
    /// The estimate of Σ w r x over the dropped rows.
    pub gradient: Vec<f64>,
    /// Its sampling variance, in the norm of H⁻¹.
    pub variance: f64,
    /// For each pool, the share that the regression adds to its curvature.
    pub slopes: Vec<f64>,
    /// For each kept row, the weight with which its own loss would make up the curvature that the
    /// pool lacks; and the gradient of those losses.
    pub extra_weights: Vec<f64>,
    pub extra_gradient: Vec<f64>,
    /// That gradient for the extra weights of before.
    pub last_extra_gradient: Vec<f64>,
    /// For each kept row: the size of its residual, and a₀(η − η₀)².
    pub residuals: Vec<f64>,
    pub movements: Vec<f64>,
}

impl Correction {
    pub(super) fn is_finite(&self) -> bool {
        let sum = self.variance + total(&self.gradient) + total(&self.extra_gradient);
        !self.gradient.is_empty() && sum.is_finite()
    }
}

impl Kept<'_> {
    /// The correction at `theta`, where the rows are as `now`. `last_extra` are the extra weights
    /// of the solve that found it.
    pub(super) fn correction(
        &self,
        basis: Basis,
        (theta, now): (&[f64], &Measured),
        last_extra: &[f64],
        control: &Control,
    ) -> Result<Correction> {
        let (model, then, n) = (self.model(), &self.at_origins, self.sample.len());
        let zeros = || (vec![0.0; n], vec![0.0; model.dim()]);
        let ((residuals, gradient), (extra_weights, extra_gradient)) = (zeros(), zeros());
        let (movements, last_extra_gradient) = zeros();
        let (variance, slopes) = (0.0, vec![0.0; self.members.len()]);
        let mut out = Correction {
            gradient,
            variance,
            slopes,
            extra_weights,
            extra_gradient,
            last_extra_gradient,
            residuals,
            movements,
        };
        if self.members.iter().all(Vec::is_empty) {
            return Ok(out);
        }
        let mut change = moved(&now.predictors, -1.0, &then.predictors);
        let mut bend = vec![0.0; change.len()];
        curvature::multiply(&vec![1.0; n], &then.losses.curvature, &mut change, &mut bend);
        for i in self.sample.sampled() {
            out.movements[i] = now.cells(i).map(|at| bend[at] * change[at]).sum();
        }
        if model.family.facts().is_quadratic {
            return Ok(out);
        }

        let errors = moved(&moved(&now.losses.score, -1.0, &then.losses.score), -1.0, &bend);
        let mut regressors = [vec![], vec![], vec![], vec![], bend];
        (0..CONTROLS)
            .for_each(|c| control_values(c, &self.data.y, &then.losses, &mut regressors[c]));
        let mut scales = [(); 3].map(|()| vec![0.0; errors.len()]);
        for (p, rows) in self.members.iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            let weights = rows.iter().map(|&i| self.variance_weight(i) * now.leverage(i)).collect();
            let mut members = Members::new((self, p), weights, &regressors, &errors);
            let fitted = if basis == Basis::Pools { members.fit() } else { members.scaled(-1.0) };
            members.apply(&fitted, theta, &mut out.gradient);
            out.slopes[p] = fitted.slope;
            for (place, (&i, weight)) in rows.iter().zip(&members.weights).enumerate() {
                let residuals = members.errors.iter().map(|errors| errors[place]);
                let square: f64 = residuals.clone().map(|r| r * r).sum();
                out.variance += fitted.inflation * weight * square;
                out.residuals[i] = square.sqrt();
                let covered = now.cells(i).map(|at| {
                    now.curvature_at(at).min((1.0 + fitted.slope) * then.curvature_at(at))
                });
                let (u, covered) = (self.sample.marks.stands_for[i], covered.sum::<f64>());
                out.extra_weights[i] =
                    if covered > 0.0 { u * (1.0 - covered / now.curvature(i)) } else { u };
                for (at, residual) in now.cells(i).zip(residuals) {
                    let score = now.losses.score[at];
                    scales[0][at] = u * residual;
                    scales[1][at] = out.extra_weights[i] * score;
                    scales[2][at] = last_extra.get(i).map_or(0.0, |extra| extra * score);
                }
            }
        }
        let [residual_part, extra, last] = transposed(model, &self.data, &scales, control)?;
        add_scaled(1.0, &residual_part, &mut out.gradient);
        model.centre_classes(&mut out.gradient, model.width());
        Ok(Correction { extra_gradient: extra, last_extra_gradient: last, ..out })
    }
}

/// Xᵀv for each of `vectors`, which have a run of values for each output.
fn transposed<const N: usize>(
    model: &LinearModel,
    data: &Dataset,
    vectors: &[Vec<f64>; N],
    control: &Control,
) -> Result<[Vec<f64>; N]> {
    let (map, n) = (&model.standardisation, data.len());
    let work = |rows: std::ops::Range<usize>| {
        let (mut tile, mut scales) = (Tile::in_place(&data.x, map), Vec::new());
        let mut sums = Aligned::zeros(N * model.family.outputs() * tile.stride());
        for run in tile.runs(rows) {
            tile.load_range(&data.x, map, run.clone())?;
            tile.expect(&data.x, run.end..n.min(run.end + run.len()));
            scales.clear();
            let outputs = vectors.iter().flat_map(|vector| vector.chunks_exact(n));
            outputs.for_each(|values| scales.extend_from_slice(&values[run.clone()]));
            tile.accumulate(&scales, &mut sums);
        }
        Ok(sums.unpadded(model.width()))
    };
    let mut all = vec![0.0; N * model.dim()];
    in_shares((model, data), control, work, |part| add_scaled(1.0, &part, &mut all))?;
    Ok(std::array::from_fn(|k| all[k * model.dim()..][..model.dim()].to_vec()))
}
