//! The rows that a stream keeps, evaluated, and what they say of all its rows.

use super::sample::Sample;
use super::sizes::{MEASURES, Measures};
use super::sums::Sums;
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::kernels::vector::{inner, total};
use crate::linalg::moved;
use crate::model::{LinearModel, Losses, Query, Totals, Worker, in_shares};
use crate::newton::Quadratic;

/// The kept rows at one point. With several outputs, output `k` of row `i` is at `k * n + i`.
#[derive(Default)]
pub(super) struct Measured {
    pub predictors: Vec<f64>,
    /// With Newton's curvature.
    pub losses: Losses,
    pub measures: Vec<[f64; MEASURES]>,
}

impl Measured {
    /// At the `query`'s parameters, with its smoothing, and with leverages from its sketch.
    pub(super) fn new(
        model: &LinearModel,
        data: &Dataset,
        query: &Query,
        control: &Control,
    ) -> Result<Self> {
        let (n, family, vectors) = (data.len(), model.family, query.vectors(model, data));
        let work = |rows: std::ops::Range<usize>| {
            let mut worker = Worker::new(model, data, query, &vectors, 0);
            let (mut predictors, mut all) = (vec![Vec::new(); family.outputs()], Vec::new());
            let mut measures = Measures::default();
            for run in worker.rows.tile.runs(rows) {
                worker.load(std::slice::from_ref(&run), run.end..n.min(run.end + run.len()))?;
                worker.leverage.resize(worker.rows.losses.score.len(), 0.0);
                measures.load(family, query.smoothing, &worker.rows, &worker.leverage);
                all.extend(measures.rows());
                let outputs = predictors.iter_mut().zip(worker.rows.predictors.chunks(run.len()));
                outputs.for_each(|(all, part)| all.extend_from_slice(part));
            }
            Ok((predictors, all))
        };
        let mut out = Self { predictors: vec![0.0; n * family.outputs()], ..Self::default() };
        in_shares(
            (model, data),
            control,
            work,
            |(predictors, measures): (Vec<Vec<f64>>, Vec<_>)| {
                for (k, part) in predictors.iter().enumerate() {
                    out.predictors[k * n + out.measures.len()..][..part.len()]
                        .copy_from_slice(part);
                }
                out.measures.extend(measures);
            },
        )?;
        Ok(out.with_losses(model, &data.y, query.smoothing))
    }

    /// The rows at their origins η₀, without measures.
    pub(super) fn at_origins(sums: &Sums, sample: &Sample) -> Self {
        let (model, outputs) = (&sums.setup.model, sums.setup.model.family.outputs());
        let output = |k| sample.marks.origins.iter().skip(k).step_by(outputs).copied();
        let predictors = (0..outputs).flat_map(output).collect();
        Self { predictors, ..Self::default() }.with_losses(model, &sample.rows.y, sums.smoothing)
    }

    fn with_losses(mut self, model: &LinearModel, y: &[f64], smoothing: f64) -> Self {
        if !y.is_empty() {
            model.family.evaluate(&self.predictors, y, &mut self.losses);
            model.family.newton_curvature(
                smoothing,
                &self.predictors,
                y,
                &mut self.losses.curvature,
            );
        }
        self
    }

    fn len(&self) -> usize {
        self.losses.deviance.len()
    }

    /// The cells of row `i`.
    pub(super) fn cells(&self, i: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        // `step_by` would cost a division for each row.
        let (n, end) = (self.len(), self.predictors.len());
        (0..).map(move |k| k * n + i).take_while(move |&at| at < end)
    }

    pub(super) fn leverage(&self, i: usize) -> f64 {
        self.measures[i][MEASURES - 1].powi(2)
    }

    /// The curvature in one output of one row.
    pub(super) fn curvature_at(&self, at: usize) -> f64 {
        let a = self.losses.curvature[at];
        if self.predictors.len() == self.len() { a } else { a * (1.0 - a) }
    }

    /// The trace of row `i`'s curvature.
    pub(super) fn curvature(&self, i: usize) -> f64 {
        self.cells(i).map(|at| self.curvature_at(at)).sum()
    }

    pub(super) fn score_square(&self, i: usize) -> f64 {
        self.cells(i).map(|at| self.losses.score[at].powi(2)).sum()
    }

    /// Estimates for all rows, of which row `i` has `weights[i]` and `stands_for[i]` more. It
    /// passes over a loss that overflows.
    pub(super) fn totals(&self, weights: &[f64], stands_for: &[f64]) -> Totals {
        let mut totals = Totals::default();
        for (i, (&w, &u)) in weights.iter().zip(stands_for).enumerate() {
            let squares = self.score_square(i);
            (totals.weight, totals.weight_squares) =
                (totals.weight + w + u, totals.weight_squares + w * (w + u));
            if squares.is_finite() {
                totals.deviance += (w + u) * self.losses.deviance[i];
                totals.score_squares += w * (w + u) * squares;
                totals.curvature += (w + u) * self.curvature(i);
            }
        }
        totals
    }
}

/// The rows that a stream keeps, as its solves see them.
pub(super) struct Kept<'a> {
    pub sums: &'a Sums,
    pub sample: &'a Sample,
    pub data: Dataset<'a>,
    pub at_origins: Measured,
    /// For each pool, its rows that stand for others.
    pub members: Vec<Vec<usize>>,
}

impl<'a> Kept<'a> {
    pub(super) fn new(sums: &'a Sums, sample: &'a Sample) -> Result<Self> {
        let factors = &sums.setup.model.standardisation.factors;
        let data = sample.rows.view_with(&factors.iter().map(|f| f.levels).collect::<Vec<_>>())?;
        let mut members = vec![Vec::new(); sums.pools.len()];
        sample.sampled().for_each(|i| members[sample.marks.pools[i] as usize].push(i));
        let at_origins = if members.is_empty() {
            Measured::default()
        } else {
            Measured::at_origins(sums, sample)
        };
        Ok(Self { sums, sample, data, at_origins, members })
    }

    pub(super) fn model(&self) -> &LinearModel {
        &self.sums.setup.model
    }

    pub(super) fn weights(&self) -> &[f64] {
        self.data.weights.as_deref().unwrap_or_default()
    }

    /// Each row's own weight plus that of the rows that it stands for.
    pub(super) fn full_weights(&self) -> Vec<f64> {
        moved(self.weights(), 1.0, &self.sample.marks.stands_for)
    }

    /// What the square of row `i`'s error adds to the variance of a total.
    pub(super) fn variance_weight(&self, i: usize) -> f64 {
        self.sample.marks.stands_for[i] * (self.weights()[i] + self.sample.marks.stands_for[i])
    }

    /// Estimates for all rows at the null model.
    pub(super) fn null_totals(&self) -> Totals {
        let (setup, outputs) = (&self.sums.setup, self.model().family.outputs());
        let output = |k| {
            (0..self.data.len()).map(move |i| setup.null[k] + self.data.offset_at(i, k, outputs))
        };
        let null =
            Measured { predictors: (0..outputs).flat_map(output).collect(), ..Measured::default() };
        self.totals(&null.with_losses(&setup.model, &self.data.y, setup.first_smoothing()))
    }

    /// The median size of the residuals of all rows, where the kept ones are as `measured`.
    pub(super) fn median_residual(&self, measured: &Measured) -> f64 {
        let residuals =
            measured.predictors.iter().zip(&*self.data.y).map(|(eta, y)| (eta - y).abs());
        let mut sizes: Vec<(f64, f64)> = residuals.zip(self.full_weights()).collect();
        sizes.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut left = 0.5 * sizes.iter().map(|(_, weight)| weight).sum::<f64>();
        let is_middle = |(_, weight): &(f64, f64)| {
            left -= weight;
            left <= 0.0
        };
        sizes.into_iter().find(is_middle).map_or(0.0, |(size, _)| size)
    }

    /// The weight of every row so far.
    pub(super) fn total_weight(&self) -> f64 {
        total(self.weights()) + self.sums.quadratics().map(|q| q.totals.weight).sum::<f64>()
    }

    /// The rows so far, counted by how even their weights are.
    pub(super) fn total_rows(&self) -> f64 {
        let gone = self.sums.quadratics().map(|quadratic| quadratic.totals.weight_squares);
        self.total_weight().powi(2) / (inner(self.weights(), self.weights()) + gone.sum::<f64>())
    }

    pub(super) fn measure(
        &self,
        theta: &[f64],
        sketch: &[f64],
        control: &Control,
    ) -> Result<Measured> {
        let (sketch, smoothing) = (sketch.to_vec(), self.sums.smoothing);
        let query = Query { sketch, smoothing, ..Query::at(theta) };
        Measured::new(self.model(), &self.data, &query, control)
    }

    /// The quadratics of rows that no kept row stands for.
    pub(super) fn unsampled(&self) -> impl Iterator<Item = &Quadratic> {
        let is_alone = self.members.iter().map(Vec::is_empty).chain([true]);
        self.sums
            .quadratics()
            .zip(is_alone)
            .filter_map(|(quadratic, is_alone)| is_alone.then_some(quadratic))
    }

    /// Estimates for all rows. Those that no kept row stands for count as they were last seen.
    pub(super) fn totals(&self, measured: &Measured) -> Totals {
        let mut totals = measured.totals(self.weights(), &self.sample.marks.stands_for);
        self.unsampled().for_each(|quadratic| totals.add(&quadratic.totals));
        totals
    }
}
