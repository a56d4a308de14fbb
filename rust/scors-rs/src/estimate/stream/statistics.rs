//! A stream's deviance, and the sums behind its null deviance and likelihood.

use std::ops::Range;
use std::sync::Arc;

use super::State;
use super::kept::Kept;
use super::solving::Solved;
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::kernels::vector::inner;
use crate::model::Responses;

impl State {
    /// The responses so far, with those of some more `rows`.
    pub(super) fn responses_with(
        &self,
        data: &Dataset,
        rows: Range<usize>,
    ) -> Option<Arc<Responses>> {
        let (family, mut all) = (self.settings.family, self.responses.clone()?);
        if !rows.is_empty() {
            Arc::make_mut(&mut all).add(family, &Responses::of(family, data, rows));
        }
        Some(all)
    }

    pub(super) fn add_responses(&mut self, more: &Responses) {
        let family = self.settings.family;
        self.responses.iter_mut().for_each(|all| Arc::make_mut(all).add(family, more));
    }
}

impl Kept<'_> {
    /// Half the deviance of all rows: the kept rows' own, the others' quadratics, and the sample's
    /// estimate of how wrong those are.
    pub(super) fn loss(&self, solved: &Solved, control: &Control) -> Result<f64> {
        let theta = &solved.optimum.theta;
        let gone: f64 = self.sums.quadratics().map(|quadratic| quadratic.at(theta).0).sum();
        if self.sums.pools.is_empty() {
            return Ok(
                gone + inner(self.weights(), &self.measure(theta, &[], control)?.losses.deviance)
            );
        }
        let (now, then) = (&solved.found.measured, &self.at_origins);
        let error = |i: usize| {
            let (mut linear, mut square, mut mean) = (0.0, 0.0, 0.0);
            for at in now.cells(i) {
                let (change, a) =
                    (now.predictors[at] - then.predictors[at], then.losses.curvature[at]);
                linear += then.losses.score[at] * change;
                (square, mean) = (square + a * change * change, mean + a * change);
            }
            // Softmax's curvature is diag(p) − ppᵀ.
            let square =
                if self.model().family.outputs() > 1 { square - mean * mean } else { square };
            now.losses.deviance[i] - then.losses.deviance[i] - linear - 0.5 * square
        };
        let errors = self.sample.sampled().map(|i| self.sample.marks.stands_for[i] * error(i));
        Ok(gone + inner(self.weights(), &now.losses.deviance) + errors.sum::<f64>())
    }
}
