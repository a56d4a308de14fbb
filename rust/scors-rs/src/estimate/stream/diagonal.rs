//! A stream for models too wide for a Hessian, in O(non-zeros) a row.
//!
//! The past is a separable quadratic ½hθ² − bθ, so each parameter is the penalised minimum of its
//! own parabola, with exact zeros under L1 and no work for the columns that a row leaves out. A row
//! takes the Newton step of that model plus its own loss, and leaves the curvature that keeps each
//! parameter's marginal variance right.

use super::MAX_EXPONENT;
use crate::control::Control;
use crate::design::{Dataset, Row, Tile};
use crate::error::{Error, Result};
use crate::estimate::{Estimator, Fit};
use crate::kernels::vector::soft_threshold;
use crate::model::{LinearModel, Losses, Penalty, Query, Rows, Setup, summarise};
use crate::newton::Point;
use crate::warning::Warning;

/// Before a column has data, a row's linear predictor has the variance that this many rows would leave.
const PRIOR_ROWS: f64 = 0.25;
/// A linear predictor behind a link is taken to be at most this, so that its loss is finite.
const LARGEST_PREDICTOR: f64 = 100.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Parabola {
    pub linear: f64,
    pub curvature: f64,
    /// The part of the curvature that is prior, which follows the column's largest value.
    pub prior: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Diagonal {
    pub setup: Setup,
    pub parabolas: Vec<Parabola>,
    pub weight: f64,
    /// A typical row's curvature for one output.
    pub row_curvature: f64,
    pub order: OrderCheck,
}

impl Diagonal {
    pub(super) fn start(
        settings: &Estimator,
        raw: &LinearModel,
        first: &Dataset,
        control: &Control,
    ) -> Result<Self> {
        let setup = Setup::new(raw, first, MAX_EXPONENT)?;
        let null = setup.null_parameters();
        let query = Query { smoothing: setup.predictor_scale(), ..Query::at(&null) };
        let totals = summarise(&setup.model, first, Rows::all(first), &query, control)?.totals;
        // A classifier's first rows may all be of one class, and so have no curvature.
        let row_curvature = match raw.family.is_classifier() {
            true => 0.5 * totals.weight / (first.len() * raw.family.outputs().max(2)) as f64,
            false => totals.curvature / first.len() as f64,
        };
        let parabola = |&b: &f64| {
            let curvature = if b == 0.0 { 0.0 } else { PRIOR_ROWS * row_curvature };
            Parabola { linear: curvature * b, curvature, prior: curvature }
        };
        let parabolas = null.iter().map(parabola).collect();
        let mut diagonal =
            Self { setup, parabolas, weight: 0.0, row_curvature, order: OrderCheck::default() };
        diagonal.take(settings, first, 0, &mut 0, control).map(|()| diagonal)
    }

    pub(super) fn after_fit(setup: Setup, point: &Point, rows: u64) -> Self {
        let terms = point.theta.iter().zip(&point.rows.gradient).zip(&point.rows.diagonal);
        let parabola = |((theta, slope), &curvature): ((&f64, &f64), &f64)| Parabola {
            linear: curvature * theta - slope,
            curvature,
            prior: 0.0,
        };
        let totals = point.rows.totals;
        let row_curvature = totals.curvature / (rows as f64 * setup.null.len() as f64);
        let (parabolas, order) = (terms.map(parabola).collect(), OrderCheck::default());
        Self { setup, parabolas, weight: totals.weight, row_curvature, order }
    }

    /// Takes the rows of `data` from `from` on, counting each in `seen`.
    pub(super) fn take(
        &mut self,
        settings: &Estimator,
        data: &Dataset,
        from: usize,
        seen: &mut u64,
        control: &Control,
    ) -> Result<()> {
        let mut tile = Tile::new(&data.x, &self.setup.model.standardisation);
        let mut scratch = Scratch::default();
        for run in tile.runs(from..data.len()) {
            tile.load_range(&data.x, &self.setup.model.standardisation, run.clone())?;
            for (at, i) in run.clone().enumerate().filter(|&(_, i)| data.weight(i) > 0.0) {
                self.update(settings.penalty, tile.row(at), data, i, &mut scratch);
            }
            *seen += run.len() as u64;
            control.report(run.end as u64, Some(data.len() as u64))?;
        }
        Ok(())
    }

    /// The parameter of output `k` and column `j`, and one over its curvature.
    #[inline]
    fn parameter(&self, penalty: Penalty, k: usize, j: usize) -> (f64, f64) {
        let standardisation = &self.setup.model.standardisation;
        let factor = j
            .checked_sub(standardisation.first())
            .map_or(0.0, |column| standardisation.column(column).1);
        let Parabola { linear, curvature, .. } = self.parabolas[k * standardisation.width() + j];
        let curvature = curvature + self.weight * penalty.l2 * factor * factor;
        let variance = if curvature > 1e-300 { curvature.recip() } else { 0.0 };
        (soft_threshold(linear, self.weight * penalty.l1 * factor) * variance, variance)
    }

    fn update(
        &mut self,
        penalty: Penalty,
        row: Row,
        data: &Dataset,
        i: usize,
        scratch: &mut Scratch,
    ) {
        let (family, width) = (self.setup.model.family, self.setup.model.standardisation.width());
        let (weight, outputs) = (data.weight(i), family.outputs());
        let entries = || row.entries().filter(|&(_, x)| x != 0.0);
        let prior_scale = PRIOR_ROWS * self.row_curvature * entries().count() as f64;
        let Scratch { parameters, predictors, variances, losses } = scratch;
        self.weight += weight;
        self.order.add(data.y[i]);
        parameters.clear();
        predictors.clear();
        variances.clear();
        for k in 0..outputs {
            let (mut predictor, mut predictor_variance) = (data.offset_at(i, k, outputs), 0.0);
            for (j, x) in entries() {
                let (theta, mut variance) = self.parameter(penalty, k, j);
                let parabola = &mut self.parabolas[k * width + j];
                let growth = prior_scale * x * x - parabola.prior;
                if growth > 0.0 {
                    parabola.linear += growth * theta;
                    parabola.curvature += growth;
                    parabola.prior += growth;
                    variance = self.parameter(penalty, k, j).1;
                }
                predictor += theta * x;
                predictor_variance += variance * x * x;
                parameters.push((theta, variance));
            }
            let limit = if !family.saturates() { f64::MAX } else { LARGEST_PREDICTOR };
            predictors.push(predictor.clamp(-limit, limit));
            variances.push(predictor_variance);
        }
        family.evaluate(predictors, &data.y[i..=i], losses);

        let mut parameters = parameters.iter();
        for k in 0..outputs {
            let (slope, a) = (losses.score[k], losses.curvature[k]);
            let curvature = weight
                * match family.facts().kink {
                    _ if outputs > 1 => a * (1.0 - a),
                    Some(delta) => delta / (predictors[k] - data.y[i]).abs().max(delta),
                    _ => a.max(0.0),
                };
            // Behind a link, taking the curvature as at least the slope keeps a step within one unit.
            let cautious =
                if !family.saturates() { curvature } else { curvature.max(weight * slope.abs()) };
            let pull = weight * slope / (1.0 + cautious * variances[k]);
            for ((j, x), &(theta, variance)) in entries().zip(&mut parameters) {
                let others = (variances[k] - variance * x * x).max(0.0);
                let gained = curvature / (1.0 + curvature * others) * x * x;
                let parabola = &mut self.parabolas[k * width + j];
                parabola.linear += gained * (theta - pull * x * variance) - pull * x;
                parabola.curvature += gained;
            }
        }
    }

    pub(super) fn read(&self, settings: &Estimator) -> Result<Fit> {
        let (model, width) = (&self.setup.model, self.setup.model.standardisation.width());
        let parameter = |at| self.parameter(settings.penalty, at / width, at % width).0;
        let mut theta: Vec<f64> = (0..self.parabolas.len()).map(parameter).collect();
        model.standardisation.to_raw(&mut theta);
        model.centre_classes(
            &mut theta,
            if settings.penalty.l1 > 0.0 { model.standardisation.first() } else { width },
        );
        if !theta.iter().all(|x| x.is_finite()) {
            return Err(Error::overflow());
        }
        let mut fit = Fit::from_parameters(model, &theta);
        fit.warnings.extend(self.order.is_ordered().then_some(Warning::Order));
        Ok(fit)
    }
}

#[derive(Default)]
struct Scratch {
    parameters: Vec<(f64, f64)>,
    predictors: Vec<f64>,
    variances: Vec<f64>,
    losses: Losses,
}

/// Compares the spread of the responses' means over runs of rows with their whole spread.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct OrderCheck {
    pub rows: u64,
    /// Responses are taken relative to the first, so that their squares do not cancel.
    pub origin: f64,
    pub sum: f64,
    pub squares: f64,
    pub run_sum: f64,
    pub run_squares: f64,
}

impl OrderCheck {
    const RUN: u64 = 32;

    fn add(&mut self, y: f64) {
        if self.rows == 0 {
            self.origin = y;
        }
        let y = y - self.origin;
        self.rows += 1;
        self.sum += y;
        self.squares += y * y;
        self.run_sum += y;
        if self.rows.is_multiple_of(Self::RUN) {
            self.run_squares += std::mem::take(&mut self.run_sum).powi(2) / Self::RUN as f64;
        }
    }

    /// In random order the runs explain 1/32 of the variance.
    fn is_ordered(&self) -> bool {
        let mean_part = self.sum * self.sum / self.rows as f64;
        let last_run = self.run_sum.powi(2) / (self.rows % Self::RUN).max(1) as f64;
        self.rows >= 4 * Self::RUN
            && self.run_squares + last_run - mean_part > 0.3 * (self.squares - mean_part)
    }
}
