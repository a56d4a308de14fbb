//! Streaming Newton for raw data.
//!
//! Each block is summarised at the current estimate, with its Hessian sampled by leverage, and
//! joins a [`Quadratic`]. That is accurate for a row whose linear predictor will not move much more. A row
//! whose linear predictor is still uncertain (a rare level, an outlier) is held back instead, and enters
//! every solve with its true loss until the linear predictor has settled.

mod holding;
mod reading;

use std::ops::Range;

use super::audit::Audit;
use super::{MAX_EXPONENT, first_block};
use crate::control::Control;
use crate::design::{Buffer, Dataset, Matrix, spread_about};
use crate::error::Result;
use crate::estimate::{Estimator, exact};
use crate::inference::Moments;
use crate::kernels::vector::inner;
use crate::linalg::{Symmetric, moved};
use crate::model::{
    Curvature, LinearModel, Query, RowCost, Rows, SKETCH_VECTORS, Setup, Summary, Totals, summarise,
};
use crate::newton::{
    Goal, InMemory, Limits, Newton, Objective, Optimum, Quadratic, SAMPLING_RATE, Start,
    choose_step,
};
use crate::sampling::mix;

/// A block whose step moves its own linear predictors by more than this mean square is solved again in full.
const TRUSTED_MOVE: f64 = 0.1;
/// Sketch vectors for judging held rows, which are few enough to be measured more closely.
const FINE_SKETCH: usize = 15;
/// Values of `X` in the largest block: 4 MB.
const BLOCK_CELLS: usize = 1 << 19;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Tracker {
    pub setup: Setup,
    /// The minimum of `past`, the held rows, the penalty and the working ridge.
    pub theta: Vec<f64>,
    pub past: Quadratic,
    /// The second matrix of a covariance, for the rows in `past`.
    pub moment: Option<Symmetric>,
    pub held: Buffer,
    pub audit: Audit,
    /// Of `past` and the held rows.
    pub totals: Totals,
    pub sketch: Vec<f64>,
    /// Rows taken in all, and by the time of the last solve.
    pub rows: u64,
    pub solved_at: u64,
    pub row_length: usize,
    /// The null model's mean deviance.
    pub null_rate: f64,
}

/// What is kept of a solve.
struct Solved {
    theta: Vec<f64>,
    totals: Totals,
    sketch: Vec<f64>,
}

impl Tracker {
    fn empty(setup: Setup, kind: &Buffer, rows: u64, row_length: usize) -> Self {
        let theta = setup.null_parameters();
        let (moment, totals, sketch, null_rate) = Default::default();
        let (past, held, audit) =
            (Quadratic::zero(&setup.model, &theta), kind.like(), Audit::new(kind.like()));
        Self {
            setup,
            theta,
            past,
            moment,
            held,
            audit,
            totals,
            sketch,
            rows,
            solved_at: rows,
            row_length,
            null_rate,
        }
    }

    pub(super) fn start(
        settings: &Estimator,
        raw: &LinearModel,
        first: &Buffer,
        control: &Control,
    ) -> Result<Self> {
        let data = first.view()?;
        let setup = Setup::new(raw, &data, MAX_EXPONENT)?;
        let mut tracker = Self::empty(setup, first, data.len() as u64, data.x.row_length());
        let query = Query {
            smoothing: Start::cold(&tracker.setup, 0).smoothing,
            ..Query::at(&tracker.theta)
        };
        tracker.totals =
            summarise(&tracker.setup.model, &data, Rows::all(&data), &query, control)?.totals;
        tracker.null_rate = tracker.totals.deviance / tracker.totals.weight;
        tracker.moment = settings
            .covariance
            .and_then(|kind| kind.second_matrix(raw.family))
            .map(|_| Symmetric::zeros(raw.dim()));
        tracker.held = first.clone();
        tracker.setup.learn_spreads(&data)?;
        if raw.family.facts().kink.is_some() {
            // From here on the linear predictor's scale is that of the residuals, not of the responses.
            let optimum = exact::optimum(
                &tracker.setup,
                (&data, &crate::newton::AllRows::new(&data)),
                settings.penalty,
                None,
                settings.limits(),
                control,
            )?;
            let mut residuals = Vec::new();
            tracker.visit(&data, &optimum.theta, |rows, i| {
                residuals.push(rows.predictors[i] - rows.y[i])
            })?;
            tracker.setup.response_spread = spread_about(0.0, &mut residuals);
            tracker.theta = optimum.theta;
        }
        // The working ridge depends on the fit, so the first fit is repeated until it holds still.
        let mut solved = tracker.solve(settings, &tracker.past, control)?;
        for _ in 0..4 {
            let setup = &tracker.setup;
            let calm = setup.dispersion(&tracker.totals) < 10.0 * setup.dispersion(&solved.totals)
                && setup.max_predictor_change(&solved.theta)
                    < 4.0 + 1.5 * setup.max_predictor_change(&tracker.theta);
            if calm || !raw.family.saturates() {
                break;
            }
            (tracker.theta, tracker.totals) = (solved.theta, solved.totals);
            solved = tracker.solve(settings, &tracker.past, control)?;
        }
        tracker.settle(settings, solved, control).map(|()| tracker)
    }

    pub(super) fn after_fit(
        settings: &Estimator,
        setup: Setup,
        optimum: Optimum,
        moments: Option<Moments>,
        x: &Matrix,
        kind: &Buffer,
        rows: u64,
    ) -> Self {
        let mut tracker = Self::empty(setup, kind, rows, x.row_length());
        tracker.past.absorb(&optimum.point.theta, &optimum.point.rows);
        if let Some(Moments(mut sums)) = moments {
            tracker.past.totals.pearson = sums.totals.pearson;
            let second = settings.covariance.and_then(|kind| kind.second_matrix(settings.family));
            tracker.moment = second.and(sums.moments.pop());
        }
        let totals = tracker.past.totals;
        Self {
            theta: optimum.theta,
            totals,
            null_rate: optimum.reference / totals.weight,
            ..tracker
        }
    }

    /// An eighth of the rows so far, within a bounded size that still pays for a factorisation.
    pub(super) fn block_size(&self) -> usize {
        let most = (BLOCK_CELLS / (self.row_length + 1)).min(1 << 15).max(4 * self.theta.len());
        (self.rows / 8).clamp(256.min(most as u64), most as u64) as usize
    }

    fn cost(&self) -> RowCost {
        RowCost::new(self.setup.model.family, self.row_length, self.held.is_sparse())
    }

    /// Least squares pays more for an exact Hessian, since that makes the order of rows irrelevant.
    fn samples_hessian(&self) -> bool {
        let (cost, gaussian) = (self.cost(), self.setup.model.family.facts().is_quadratic);
        cost.hessian > cost.gradient * if gaussian { 8.0 } else { 1.5 }
    }

    /// With a threshold far below the residuals, too few rows have curvature to estimate it from.
    fn smoothing(&self) -> f64 {
        let Some(delta) = self.setup.model.family.facts().kink else { return 0.0 };
        let width =
            self.setup.response_spread * (self.theta.len() as f64 / self.rows as f64).cbrt();
        (width - delta).max(0.0)
    }

    /// The query whose answer lets rows join `past`.
    fn absorbing(&self, settings: &Estimator) -> Query {
        let mean_leverage = self.theta.len() as f64 / self.totals.curvature;
        let sampled = Curvature::Sampled {
            rate: sampling_rate(settings),
            mean_leverage,
            seed: mix(settings.seed, self.rows),
        };
        let sampling = self.samples_hessian() && mean_leverage.is_finite();
        Query {
            curvature: if sampling { sampled } else { Curvature::Full },
            sketch: self.sketch.clone(),
            smoothing: self.smoothing(),
            ..measuring(settings, &self.theta)
        }
    }

    /// Takes the next block.
    pub(super) fn take(
        &mut self,
        settings: &Estimator,
        data: &Dataset,
        rows: Range<usize>,
        control: &Control,
    ) -> Result<()> {
        if self.sketch.is_empty() {
            let solved = self.solve(settings, &self.past, control)?;
            self.settle(settings, solved, control)?;
        }
        self.rows += rows.len() as u64;
        let mut query =
            Query { defer_above: self.holding_leverage(settings), ..self.absorbing(settings) };
        if query.defer_above.is_none() && query.curvature == Curvature::Full {
            query.sketch.clear();
        }
        let summary =
            summarise(&self.setup.model, data, Rows::Range(rows.clone()), &query, control)?;
        let held = self.held.len();
        if summary.is_finite() {
            self.hold(data, summary.deferred.iter().copied(), control)?;
            if self.can_wait(&summary) {
                self.past.absorb(&self.theta, &summary);
                return self.note(data, rows, &summary);
            }
            let mut past = self.past.clone();
            past.absorb(&self.theta, &summary);
            let solved = self.solve(settings, &past, control)?;
            if self.is_trusted(&summary, &solved.theta) {
                self.past = past;
                self.note(data, rows, &summary)?;
                return self.settle(settings, solved, control);
            }
        }
        self.held.truncate(held);
        self.hold(data, rows, control)?;
        let solved = self.solve(settings, &self.past, control)?;
        self.settle(settings, solved, control)
    }

    /// Late in a stream a block is a tiny part of the whole, and is not worth a solve of its own
    /// unless it is a surprise.
    fn can_wait(&self, block: &Summary) -> bool {
        let gap: f64 = self
            .sketch
            .chunks_exact(self.theta.len())
            .map(|s| inner(s, &block.gradient).powi(2))
            .sum();
        let expected =
            self.theta.len() as f64 * self.setup.dispersion(&self.totals) * block.totals.weight
                / self.totals.weight;
        self.rows - self.solved_at < self.rows / 12
            && self.held.len() < first_block(&self.setup.model, self.held.is_sparse()) * 3 / 4
            && gap < 20.0 * expected
    }

    fn is_trusted(&self, block: &Summary, next: &[f64]) -> bool {
        let step = moved(next, -1.0, &self.theta);
        let movement =
            block.hessian.as_ref().map_or(0.0, |hessian| inner(&step, &hessian.apply(&step)));
        self.setup.model.family.facts().is_quadratic
            || movement
                <= TRUSTED_MOVE * self.setup.predictor_scale().powi(2) * block.totals.curvature
    }

    /// Keeps what the covariance and the audit need of rows that have just joined `past`.
    fn note(&mut self, data: &Dataset, rows: Range<usize>, summary: &Summary) -> Result<()> {
        self.moment.iter_mut().zip(&summary.moments).for_each(|(sum, part)| sum.add(1.0, part));
        if self.setup.model.family.facts().is_quadratic && !self.samples_hessian() {
            return Ok(());
        }
        self.audit.sample(&self.setup.model, &self.theta, data, rows, &summary.deferred)
    }

    /// Newton's method on `rows` and `past`, from the current estimate.
    fn newton<T>(
        &self,
        settings: &Estimator,
        (past, rows): (&Quadratic, &Dataset),
        exact: bool,
        control: &Control,
        finish: impl FnOnce(Newton) -> Result<T>,
    ) -> Result<T> {
        let (setup, weight) = (&self.setup, past.totals.weight + rows.total_weight());
        let (penalty, goal) = match exact {
            true => (
                setup.regulariser(settings.penalty, weight),
                Goal::exact(settings.limits().tol, setup.model.dim(), f64::INFINITY),
            ),
            false => (
                setup.working_regulariser(settings.penalty, weight, &self.totals, &self.theta),
                Goal::Settled(0.1 * setup.dispersion(&self.totals)),
            ),
        };
        let step = choose_step(&setup.model, &penalty, None)?;
        let objective =
            Objective { setup, source: &InMemory::all(rows), past: Some(past), penalty };
        let start = Start {
            theta: self.theta.clone(),
            reference: self.null_rate * weight,
            sketch: self.sketch.clone(),
            smoothing: Start::cold(setup, 0).smoothing
                * (self.theta.len() as f64 / self.rows as f64).sqrt(),
            ..Start::cold(setup, mix(settings.seed, !self.rows))
        };
        finish(Newton::new(objective, step, start, goal, control)?)
    }

    fn solve(&self, settings: &Estimator, past: &Quadratic, control: &Control) -> Result<Solved> {
        self.newton(settings, (past, &self.held.view()?), false, control, |mut newton| {
            newton.solve(Limits { max_iter: Some(50), ..Limits::default() }, control)?;
            let seed = mix(settings.seed, self.rows);
            let count = if self.held.len() == 0 { SKETCH_VECTORS } else { FINE_SKETCH };
            Ok(Solved {
                theta: newton.theta().to_vec(),
                totals: newton.point().totals,
                sketch: newton.sketch(count, seed),
            })
        })
    }

    /// Moves to a new estimate, and lets go of the held rows that have settled or do not fit.
    fn settle(&mut self, settings: &Estimator, solved: Solved, control: &Control) -> Result<()> {
        let Solved { theta, totals, sketch } = solved;
        let coarse = &sketch[..SKETCH_VECTORS * theta.len()];
        let scale = (sketch.len() as f64 / coarse.len() as f64).sqrt();
        (self.sketch, self.theta, self.totals) =
            (coarse.iter().map(|s| scale * s).collect(), theta, totals);
        self.solved_at = self.rows;
        if self.held.len() == 0 {
            return Ok(());
        }
        let (keep, release) = self.divide_held(settings, &sketch)?;
        if release.is_empty() {
            return Ok(());
        }
        let released = self.held.select(release.into_iter())?;
        let data = released.view()?;
        let query = Query { sketch, ..self.absorbing(settings) };
        let summary = summarise(&self.setup.model, &data, Rows::all(&data), &query, control)?;
        if !summary.is_finite() {
            return Err(crate::error::Error::overflow());
        }
        self.past.absorb(&self.theta, &summary);
        self.note(&data, 0..data.len(), &summary)?;
        self.held = self.held.select(keep.into_iter())?;
        Ok(())
    }
}

/// A standard error needs the Hessian to about 1%, which is more than the estimate does.
fn sampling_rate(settings: &Estimator) -> f64 {
    SAMPLING_RATE * if settings.covariance.is_some() { 30.0 } else { 1.0 }
}

/// A query for what the covariance needs besides the Hessian.
fn measuring(settings: &Estimator, theta: &[f64]) -> Query {
    let (family, covariance) = (settings.family, settings.covariance);
    let moments = covariance.and_then(|kind| kind.second_matrix(family)).into_iter().collect();
    let pearson =
        covariance.is_some() && family.facts().has_dispersion && !family.facts().is_quadratic;
    Query { moments, pearson, ..Query::at(theta) }
}
