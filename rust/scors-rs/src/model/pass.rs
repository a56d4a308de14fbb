//! One fused pass over rows: linear predictors, losses, gradient and curvature, a tile at a time.

use std::ops::Range;

use super::curvature::{self, Sampler};
use super::evaluated::Evaluated;
use super::linear::{LinearModel, RowCost};
use super::moments::MomentSums;
use super::query::{Curvature, Query, Summary};
use crate::control::Control;
use crate::design::{Dataset, GramSum, Tile, Vectors};
use crate::error::Result;
use crate::kernels::vector::{inner, total};
use crate::kernels::{Aligned, dispatch};
use crate::parallel;

/// Tiles between two looks at the clock for an interruption.
const TILES_A_POLL: usize = 16;

/// Which rows a pass reads.
#[derive(Clone, Debug)]
pub(crate) enum Rows<'a> {
    Range(Range<usize>),
    /// Runs of about equal length.
    Runs(&'a [Range<usize>]),
}

impl Rows<'_> {
    pub(crate) fn all(data: &Dataset) -> Self {
        Self::Range(0..data.len())
    }

    pub(crate) fn count(&self) -> usize {
        match self {
            Self::Range(range) => range.len(),
            Self::Runs(runs) => runs.iter().map(Range::len).sum(),
        }
    }

    /// The rows or runs in a tile of this capacity, and the number of tiles.
    fn tiling(&self, capacity: usize) -> (usize, usize) {
        let (each, all) = match self {
            Self::Range(range) => (capacity, range.len()),
            Self::Runs(runs) => {
                let run = runs.iter().take(2).map(Range::len).max().unwrap_or(1);
                ((capacity / run).max(1), runs.len())
            }
        };
        (each, all.div_ceil(each))
    }

    /// Calls `visit` with the runs of each tile in share `task` of `tasks`, and the run after them.
    fn for_each_tile(
        &self,
        capacity: usize,
        (task, tasks): (usize, usize),
        control: &Control,
        mut visit: impl FnMut(&[Range<usize>], Range<usize>) -> Result<()>,
    ) -> Result<()> {
        let (each, tiles) = self.tiling(capacity);
        for t in task * tiles / tasks..(task + 1) * tiles / tasks {
            match self {
                Self::Range(range) => {
                    let edge = |t: usize| range.end.min(range.start + t * each);
                    visit(std::slice::from_ref(&(edge(t)..edge(t + 1))), edge(t + 1)..edge(t + 2))?;
                }
                Self::Runs(runs) => {
                    let end = runs.len().min((t + 1) * each);
                    visit(&runs[t * each..end], runs.get(end).cloned().unwrap_or_default())?;
                }
            }
            if (t + 1).is_multiple_of(TILES_A_POLL) {
                control.poll()?;
            }
        }
        Ok(())
    }
}

/// Answers `query` for `rows` of `data`. NaN or infinity in `X` is found on the way.
pub(crate) fn summarise(
    model: &LinearModel,
    data: &Dataset,
    rows: Rows,
    query: &Query,
    control: &Control,
) -> Result<Summary> {
    let vectors = query.vectors(model, data);
    let capacity = Worker::tile(model, data, query).capacity();
    let tasks = task_count(model, data, rows.count(), query).min(rows.tiling(capacity).1).max(1);
    let work = |task: usize, control: &Control| {
        let mut worker = Worker::new(model, data, query, &vectors, task as u64);
        rows.for_each_tile(capacity, (task, tasks), control, |runs, next| {
            match worker.load(runs, next)? {
                true => worker.add(),
                false => worker.summary.totals.deviance = f64::NAN,
            }
            Ok(())
        })?;
        Ok(worker.finish())
    };
    let mut all = Summary::default();
    parallel::for_each_ordered(tasks, control, work, |part| all.add(part))?;
    if query.clusters {
        all.clusters.find_nesting(data)?;
    }
    if !all.is_finite() {
        if all.totals.deviance.is_nan() {
            data.x.check_finite("X", control)?;
        }
        all.totals.deviance = f64::INFINITY;
    }
    Ok(all)
}

/// `H v`, where `curvatures` are a [`Summary`]'s of all of `data`. It evaluates no loss, and so
/// costs less than half of a [`Query`] with a direction.
pub(crate) fn hessian_product(
    model: &LinearModel,
    data: &Dataset,
    curvatures: &[Vec<f64>],
    v: &[f64],
    control: &Control,
) -> Result<Vec<f64>> {
    let vectors = Tile::new(&data.x, &model.standardisation).vectors(v);
    let tasks = task_count(model, data, data.len(), &Query::default());
    let work = |task: usize, control: &Control| {
        let mut tile = Tile::in_place(&data.x, &model.standardisation);
        let mut sum = Aligned::zeros(curvatures.len() * tile.stride());
        let (mut change, mut local, mut scales) = (Vec::new(), Vec::new(), Vec::new());
        let ones = vec![1.0; tile.capacity()];
        Rows::all(data).for_each_tile(ones.len(), (task, tasks), control, |runs, next| {
            let run = runs[0].clone();
            tile.load(&data.x, &model.standardisation, runs)?;
            tile.expect(&data.x, next);
            local.clear();
            curvatures.iter().for_each(|all| local.extend_from_slice(&all[run.clone()]));
            change.resize(local.len(), 0.0);
            scales.resize(local.len(), 0.0);
            tile.multiply(&vectors, &mut change);
            let weights = data.weights.as_ref().map_or(&ones[..run.len()], |all| &all[run]);
            curvature::multiply(weights, &local, &mut change, &mut scales);
            tile.accumulate(&scales, &mut sum);
            Ok(())
        })?;
        Ok(sum)
    };
    Ok(parallel::sum_ordered(tasks, control, work)?.unpadded(model.width()))
}

/// Runs `work` on shares of the rows, each a range, and hands the results to `combine` in order.
pub(crate) fn in_shares<T: Send>(
    (model, data): (&LinearModel, &Dataset),
    control: &Control,
    work: impl Fn(Range<usize>) -> Result<T> + Sync,
    combine: impl FnMut(T) + Send,
) -> Result<()> {
    let (n, tasks) = (data.len(), task_count(model, data, data.len(), &Query::default()));
    let share = |task: usize, _: &Control| work(task * n / tasks..(task + 1) * n / tasks);
    parallel::for_each_ordered(tasks, control, share, combine)
}

/// Enough tasks to keep threads evenly busy, each worth its start and the adding of its sums.
fn task_count(model: &LinearModel, data: &Dataset, rows: usize, query: &Query) -> usize {
    /// The cycles that pay for handing a task to another thread.
    const LEAST_CYCLES: f64 = 2e5;
    const MOST_TASKS: f64 = 64.0;
    let (cost, dim) = (RowCost::of(model.family, data), model.dim() as f64);
    let exact = (query.moments.len() + usize::from(query.curvature == Curvature::Full)) as f64;
    let sampled = f64::from(matches!(query.curvature, Curvature::Sampled { .. }));
    let cycles = rows as f64 * (cost.gradient * (1.0 + sampled) + exact * cost.hessian);
    // Each task clears, copies and adds its own sums. Beyond two tasks, that is kept to a quarter.
    // The levels' sums are also laid out anew.
    let cell = if model.standardisation.factors.is_empty() { 4.0 } else { 12.0 };
    let overhead = 6.0 * dim + cell * (exact + sampled) * model.hessian_cells();
    match (cycles / (LEAST_CYCLES + 4.0 * overhead)).min(MOST_TASKS) as usize {
        0 | 1 => 1 + usize::from(cycles > LEAST_CYCLES + 2.0 * overhead),
        // A power of two divides evenly among the usual thread counts.
        tasks => 1 << tasks.ilog2(),
    }
}

/// `out[k * n + i] = weight[i] * values[k * n + i]`.
fn weigh(weight: &[f64], values: &[f64], out: &mut Vec<f64>) {
    out.clear();
    for values in values.chunks_exact(weight.len()) {
        dispatch!(|_simd| out.extend(values.iter().zip(weight).map(|(value, w)| value * w)));
    }
}

/// One task's sums. A caller with a loop of its own may change the rows between [`Worker::load`]
/// and [`Worker::add`].
pub(crate) struct Worker<'a> {
    model: &'a LinearModel,
    data: &'a Dataset<'a>,
    query: &'a Query,
    vectors: &'a Vectors,
    pub rows: Evaluated<'a>,
    /// Of each row and output, if the query has a sketch.
    pub leverage: Vec<f64>,
    /// Whether a row's weight may be other than one.
    pub has_weights: bool,
    /// The loaded rows' clusters, if they are summed.
    labels: Vec<u64>,
    scratch: Vec<f64>,
    sampler: Option<Sampler>,
    gradient: Aligned,
    diagonal: Aligned,
    hessian: Option<GramSum>,
    moments: MomentSums<'a>,
    summary: Summary,
}

impl<'a> Worker<'a> {
    /// A QR factor and the clusters' gradients take their rows one by one; every other sum reads
    /// them in place.
    fn tile(model: &'a LinearModel, data: &'a Dataset, query: &Query) -> Tile<'a> {
        match query.by_qr || query.clusters && !query.projects {
            true => Tile::new(&data.x, &model.standardisation),
            false => Tile::in_place(&data.x, &model.standardisation),
        }
    }

    /// `vectors` are [`Query::vectors`], and `task` tells the random draws of two workers apart.
    pub(crate) fn new(
        model: &'a LinearModel,
        data: &'a Dataset,
        query: &'a Query,
        vectors: &'a Vectors,
        task: u64,
    ) -> Self {
        let (rows, outputs) =
            (Evaluated::of(Self::tile(model, data, query)), model.family.outputs());
        let (padded, sampler) = (rows.tile.stride() * outputs, Sampler::new(query.curvature, task));
        let diagonal = if query.curvature == Curvature::Diagonal { padded } else { 0 };
        let kept = if query.keep_curvatures { outputs * query.moments.len().max(1) } else { 0 };
        Self {
            model,
            data,
            query,
            vectors,
            rows,
            leverage: Vec::new(),
            has_weights: data.weights.is_some(),
            labels: Vec::new(),
            scratch: Vec::new(),
            gradient: Aligned::zeros(padded),
            diagonal: Aligned::zeros(diagonal),
            hessian: (sampler.is_some() || query.curvature == Curvature::Full)
                .then(|| GramSum::of_tiles(&model.standardisation, outputs)),
            sampler,
            moments: MomentSums::new(model, query),
            summary: Summary { curvatures: vec![Vec::new(); kept], ..Summary::default() },
        }
    }

    /// Evaluates the rows of `runs`, and returns whether their linear predictors are finite. NaN or
    /// infinity anywhere in a row reaches its linear predictor, whatever the parameters.
    pub(crate) fn load(&mut self, runs: &[Range<usize>], next: Range<usize>) -> Result<bool> {
        self.rows.tile.load(&self.data.x, &self.model.standardisation, runs)?;
        self.data.prefetch(next.clone());
        self.rows.tile.expect(&self.data.x, next);
        self.rows.evaluate(self.model.family, self.data, runs, self.vectors);
        if !self.query.sketch.is_empty() && !self.query.projects {
            let count = self.query.sketch.len() / self.query.theta.len();
            curvature::leverages(&self.rows, count, &mut self.leverage);
        }
        if self.query.clusters {
            self.labels.clear();
            runs.iter().for_each(|run| self.labels.extend(self.data.labels(run.clone())));
        }
        let predictors = &self.rows.predictors[..self.rows.losses.score.len()];
        Ok(dispatch!(|_simd| predictors.iter().fold(true, |all, eta| all & eta.is_finite())))
    }

    /// Adds the loaded rows to the sums, and leaves them with Newton's curvature.
    pub(crate) fn add(&mut self) {
        self.add_with(|_, _| {});
    }

    /// [`Worker::add`] with more sums Σ scale × row, which then follow the gradient. `more` appends
    /// their scales, a run for each output of each sum.
    pub(crate) fn add_with(&mut self, more: impl FnOnce(&Evaluated, &mut Vec<f64>)) {
        self.moments.add(&self.rows, &self.leverage, &mut self.summary);
        if self.query.clusters {
            let labels = (&self.labels[..], self.data.ways());
            self.summary.clusters.add_rows(self.model, &self.rows, labels, self.query.projects);
        }
        match self.query.observed && !self.model.family.facts().is_convex {
            true => self.rows.use_floored_curvature(self.model.family),
            false => self.rows.use_newton_curvature(self.model.family, self.query.smoothing),
        }
        if self.has_weights {
            self.rows.mute_weightless();
        }
        self.add_totals();
        more(&self.rows, &mut self.scratch);
        self.gradient.grow(self.scratch.len() / self.rows.y.len() * self.rows.tile.stride());
        self.rows.tile.accumulate(&self.scratch, &mut self.gradient);
        self.add_curvature();
    }

    /// It leaves the rows' scales in the gradient in `scratch`.
    fn add_totals(&mut self) {
        let Evaluated { y, weight, predictors, losses, .. } = &mut self.rows;
        let totals = &mut self.summary.totals;
        weigh(weight, &losses.score, &mut self.scratch);
        totals.deviance += inner(weight, &losses.deviance);
        totals.score_squares += inner(&self.scratch, &self.scratch);
        if !self.has_weights {
            totals.weight += weight.len() as f64;
            totals.weight_squares += weight.len() as f64;
        } else {
            totals.weight += total(weight);
            totals.weight_squares += inner(weight, weight);
        }
        if !self.query.direction.is_empty() {
            let change = predictors.len() - losses.score.len();
            let (change, movement) = (&mut predictors[change..], &mut self.summary.movement);
            curvature::multiply(weight, &losses.curvature, change, &mut self.scratch);
            let family = self.model.family;
            let ((low, high), is_bounded) =
                (family.responses_at_infinity(), family.is_classifier());
            for ((image, change), &y) in self.scratch.iter().zip(&*change).zip(y.iter().cycle()) {
                let fourth = image * change.powi(3);
                movement[0] += image * change;
                movement[1] += fourth;
                movement[2] +=
                    if is_bounded || Some(y) == low || Some(y) == high { 0.0 } else { fourth };
            }
        }
    }

    fn add_curvature(&mut self) {
        let rows = &self.rows;
        weigh(&rows.weight, &rows.losses.curvature, &mut self.scratch);
        if self.model.family.outputs() > 1 {
            self.scratch.iter_mut().zip(&rows.losses.curvature).for_each(|(a, p)| *a *= 1.0 - p);
        }
        self.summary.totals.curvature += total(&self.scratch);
        let outputs = rows.losses.curvature.chunks_exact(rows.y.len());
        let kept = self.summary.curvatures.iter_mut().filter(|_| self.query.moments.is_empty());
        for (kept, curvatures) in kept.zip(outputs) {
            kept.extend_from_slice(curvatures);
        }
        match (&mut self.hessian, &mut self.sampler) {
            (Some(sum), Some(sampler)) => sampler.add(rows, &self.leverage, sum),
            (Some(sum), None) => curvature::add_exact(rows, &rows.losses.curvature, 1.0, sum),
            _ if !self.diagonal.is_empty() => {
                rows.tile.accumulate_squares(&self.scratch, &mut self.diagonal);
            }
            _ => {}
        }
    }

    pub(crate) fn finish(self) -> Summary {
        let (moments, roots) = self.moments.finish();
        Summary {
            gradient: self.gradient.unpadded(self.model.width()),
            diagonal: self.diagonal.unpadded(self.model.width()),
            hessian: self.hessian.map(GramSum::finish),
            moments,
            roots,
            ..self.summary
        }
    }
}
