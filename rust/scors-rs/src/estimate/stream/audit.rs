//! Measuring how far a stream's summary has drifted from the rows that it stands for.
//!
//! A thin, even sample of the summarised rows is kept, each with the linear predictor at which it was
//! summarised. Comparing their true slopes at the final estimate with the summary's gives the
//! gradient that the summary is missing, and so the gap to the exact fit.

use std::ops::Range;

use crate::design::{Buffer, Dataset};
use crate::error::Result;
use crate::kernels::Aligned;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::moved;
use crate::model::{Evaluated, LinearModel, Losses, curvature};
use crate::newton::Newton;

/// The sample is halved when it has this many rows and values, or four times the rows.
const CAPACITY: (usize, usize) = (768, 1 << 16);
/// Independent parts of the sample, whose agreement tells a real error from sampling noise.
const GROUPS: usize = 8;
/// The spacing stops doubling here, so that sums of it cannot overflow.
pub(super) const MAX_SPACING: u64 = 1 << 60;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Audit {
    pub rows: Buffer,
    /// Row after row, a linear predictor for each output.
    pub predictors: Vec<f64>,
    /// One row in this many is kept, and the next is this many rows on.
    pub spacing: u64,
    pub wait: u64,
}

impl Audit {
    pub(super) fn new(rows: Buffer) -> Self {
        Self { rows, predictors: Vec::new(), spacing: 4, wait: 0 }
    }

    /// Samples `rows`, which have been summarised at `theta` except for the sorted `deferred`.
    pub(super) fn sample(
        &mut self,
        model: &LinearModel,
        theta: &[f64],
        data: &Dataset,
        rows: Range<usize>,
        deferred: &[usize],
    ) -> Result<()> {
        let mut picked = Vec::new();
        while self.wait < rows.len() as u64 {
            let row = rows.start + self.wait as usize;
            picked.extend(deferred.binary_search(&row).is_err().then_some(row..row + 1));
            self.wait += self.spacing;
        }
        self.wait -= rows.len() as u64;
        if picked.is_empty() {
            return Ok(());
        }
        let (mut evaluated, outputs) = (Evaluated::new(model, data), model.family.outputs());
        let theta = evaluated.tile.vectors(theta);
        evaluated.load(model, data, &picked, &theta)?;
        let predictor =
            |at: usize| evaluated.predictors[at % outputs * picked.len() + at / outputs];
        self.predictors.extend((0..outputs * picked.len()).map(predictor));
        self.rows.extend(data, picked.iter().map(|run| run.start))?;
        while self.rows.len() >= CAPACITY.0 * if self.rows.cells() >= CAPACITY.1 { 1 } else { 4 } {
            self.rows = self.rows.select((0..self.rows.len()).step_by(2))?;
            self.predictors =
                self.predictors.chunks_exact(outputs).step_by(2).flatten().copied().collect();
            self.spacing = (2 * self.spacing).min(MAX_SPACING);
        }
        Ok(())
    }

    /// The estimated gap between `newton`'s answer and the exact fit. `rate` is that of a Hessian
    /// that was sampled, and `floor` is the exact fit's own expected excess loss.
    pub(super) fn harm(
        &self,
        model: &LinearModel,
        newton: &Newton,
        rate: Option<f64>,
        smoothing: f64,
        floor: f64,
    ) -> Result<f64> {
        let (data, family, width) =
            (self.rows.view()?, model.family, model.standardisation.width());
        let Some(factor) = newton.factor().map(|f| &f.head).filter(|_| data.len() >= 4 * GROUPS)
        else {
            return Ok(0.0);
        };
        let (mut sum, mut own, mut movement) = (vec![0.0; model.dim()], 0.0, 0.0);
        let (mut now, mut then) = (Evaluated::new(model, &data), Losses::default());
        let theta = now.tile.vectors(newton.theta());
        for group in 0..GROUPS {
            let runs: Vec<_> = (group..data.len()).step_by(GROUPS).map(|i| i..i + 1).collect();
            now.load(model, &data, &runs, &theta)?;
            let (n, outputs) = (runs.len(), family.outputs());
            let old: Vec<f64> = (0..outputs * n)
                .map(|at| self.predictors[runs[at % n].start * outputs + at / n])
                .collect();
            family.evaluate(&old, &now.y, &mut then);
            family.newton_curvature(smoothing, &old, &now.y, &mut then.curvature);
            let (mut change, mut error) =
                (moved(&now.predictors, -1.0, &old), vec![0.0; old.len()]);
            curvature::multiply(&now.weight, &then.curvature, &mut change, &mut error);
            movement += inner(&error, &change);
            for (at, error) in error.iter_mut().enumerate() {
                let actual = now.weight[at % n] * (now.losses.score[at] - then.score[at]);
                *error = self.spacing as f64 * (actual - *error);
            }
            let mut missing = Aligned::zeros(outputs * now.tile.stride());
            now.tile.accumulate(&error, &mut missing);
            let missing = missing.unpadded(width);
            own += inner(&missing, &factor.solve(&missing));
            add_scaled(1.0, &missing, &mut sum);
        }
        // Products between different groups carry no noise of their own.
        let shared = inner(&sum, &factor.solve(&sum)) - own;
        if !shared.is_finite() {
            return Ok(f64::INFINITY);
        }
        // In random order the linear predictors' movement is worth some ten floors. Far more is itself a sign
        // that the error is real, even if the groups do not agree on it.
        let drift = self.spacing as f64 * movement;
        let real = shared > 2.5 * own || drift > 60.0 * floor;
        Ok(if real { 0.5 * shared.max(0.0) } else { 0.0 }
            + rate.map_or(0.0, |rate| 0.25 * drift / rate))
    }
}
