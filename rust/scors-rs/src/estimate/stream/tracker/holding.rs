//! Which rows a stream holds back, because their linear predictors are not yet known well enough.

use super::{FINE_SKETCH, Tracker};
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::estimate::Estimator;
use crate::estimate::stream::{LARGEST_VALUE, first_block};
use crate::inference::Covariance;
use crate::model::{Evaluated, curvature};

/// A row is held while its linear predictor's variance, on the linear predictor's scale, is above this.
const SETTLED_VARIANCE: f64 = 0.2;

impl Tracker {
    /// The leverage above which a row is held. A quadratic loss loses nothing by being summarised,
    /// but a robust covariance needs the final residuals of the rows that weigh most in it.
    pub(super) fn holding_leverage(&self, settings: &Estimator) -> Option<f64> {
        if settings.family.facts().is_quadratic {
            let mean_weight = self.totals.weight_squares / self.totals.weight;
            return (settings.covariance == Some(Covariance::Robust)).then_some(0.01 / mean_weight);
        }
        Some(
            SETTLED_VARIANCE * self.setup.predictor_scale().powi(2)
                / self.setup.dispersion(&self.totals),
        )
    }

    pub(super) fn hold(
        &mut self,
        data: &Dataset,
        rows: impl Iterator<Item = usize>,
        control: &Control,
    ) -> Result<()> {
        let cells = self.held.cells();
        self.held.extend(data, rows)?;
        if !self.held.is_within(cells, LARGEST_VALUE) {
            data.x.check_magnitude("X", LARGEST_VALUE, control)?;
        }
        if self.held.cells() > cells {
            self.setup.learn_spreads(&self.held.view()?)
        } else {
            Ok(())
        }
    }

    /// The held rows to keep and to release. If too many are unsettled, it keeps those whose
    /// summary would be most wrong.
    pub(super) fn divide_held(
        &self,
        settings: &Estimator,
        sketch: &[f64],
    ) -> Result<(Vec<usize>, Vec<usize>)> {
        let mut unsettled = Vec::new();
        if let Some(limit) = self.holding_leverage(settings) {
            let (mut leverages, mut at) = (Vec::new(), 0);
            self.visit(&self.held.view()?, &[&self.theta, sketch].concat(), |rows, i| {
                if i == 0 {
                    curvature::leverages(rows, FINE_SKETCH, &mut leverages);
                }
                let leverage = curvature::row_leverage(rows, &leverages, i);
                if leverage > limit {
                    let cells = (i..leverages.len()).step_by(rows.y.len());
                    let slope: f64 = cells.map(|cell| rows.losses.score[cell].abs()).sum();
                    // A linear predictor that may move far can bring back a slope that has all but vanished.
                    let risk = (rows.weight[i] * (slope + 1e-300)).ln() + (leverage / limit).sqrt();
                    unsettled.push((risk + leverage.ln(), at));
                }
                at += 1;
            })?;
        }
        let room = first_block(&self.setup.model, self.held.is_sparse()) / 2;
        if unsettled.len() > room {
            unsettled.select_nth_unstable_by(room, |a, b| b.0.total_cmp(&a.0));
            unsettled.truncate(room);
        }
        let mut kept = vec![false; self.held.len()];
        unsettled.iter().for_each(|&(_, i)| kept[i] = true);
        Ok((0..kept.len()).partition(|&i| kept[i]))
    }

    /// Evaluates each row at `vectors`, and hands over its tile and its place there.
    pub(super) fn visit(
        &self,
        data: &Dataset,
        vectors: &[f64],
        mut visit: impl FnMut(&Evaluated, usize),
    ) -> Result<()> {
        let model = &self.setup.model;
        let mut rows = Evaluated::new(model, data);
        let vectors = rows.tile.vectors(vectors);
        for run in rows.tile.runs(0..data.len()) {
            rows.load(model, data, std::slice::from_ref(&run), &vectors)?;
            (0..run.len()).for_each(|i| visit(&rows, i));
        }
        Ok(())
    }
}
