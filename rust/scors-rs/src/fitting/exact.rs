//! The exact fit of rows in memory: one streaming pass for a start, then Newton's method.

use std::ops::Range;

use rand::seq::SliceRandom;

use super::newton::{Goal, Kind, Newton, Point, Problem, SAMPLING_RATE, Start, centre_classes};
use super::quadratic::Quadratic;
use super::setup::Setup;
use crate::data::Tile;
use crate::error::non_negative;
use crate::memory::ensure_room;
use crate::objectives::glm::{Query, RowCost, Rows, SKETCH_VECTORS, summarise};
use crate::sampling::{Purpose, generator, mix};
use crate::{Control, Dataset, Family, FiniteSum, Glm, Penalty, Result, Solution};

pub(super) const DEFAULT_MAX_ITER: u64 = 200;
/// An extreme column is scaled by at most 2^±this, so that the factor's square is finite.
pub(super) const MAX_EXPONENT: f64 = 480.0;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    pub tol: Option<f64>,
    pub max_iter: Option<u64>,
    pub record_every: Option<u64>,
    pub seed: u64,
}

/// A finished fit, in working coordinates.
pub(super) struct Optimum {
    pub theta: Vec<f64>,
    /// The last point evaluated, which is within one small step of `theta`.
    pub point: Point,
    pub runaway: Vec<usize>,
    /// About the null model's objective.
    pub reference: f64,
    /// In raw coordinates.
    pub solution: Solution,
}

impl Newton<'_> {
    pub(super) fn finish(mut self, limits: Limits, control: &Control) -> Result<Optimum> {
        self.solve(limits, control).map(|solution| self.into_optimum(solution))
    }

    pub(super) fn solve(&mut self, limits: Limits, control: &Control) -> Result<Solution> {
        let limit = limits.max_iter.unwrap_or(DEFAULT_MAX_ITER);
        let mut solution = self.run(limit, limits.record_every, control)?;
        if !solution.x.iter().all(|x| x.is_finite()) {
            return Err(crate::Error::overflow());
        }
        solution.warnings.extend(self.findings());
        Ok(solution)
    }

    pub(super) fn into_optimum(mut self, solution: Solution) -> Optimum {
        let (theta, runaway) = (self.theta().to_vec(), std::mem::take(&mut self.runaway));
        Optimum { theta, runaway, reference: self.reference, point: self.into_point(), solution }
    }
}

/// What [`Minimize`](crate::Minimize) does for a linear model.
pub(crate) fn minimise(
    glm: &Glm,
    x0: Option<Vec<f64>>,
    limits: Limits,
    control: &Control,
) -> Result<Solution> {
    let setup = Setup::new(&glm.design, &glm.data, MAX_EXPONENT)?;
    let mut solution = optimum(&setup, &glm.data, glm.penalty(), x0, limits, control)?.solution;
    solution.trace.value.iter_mut().for_each(|value| *value = glm.mean_loss(*value));
    Ok(solution)
}

pub(super) fn optimum(
    setup: &Setup,
    data: &Dataset,
    penalty: Penalty,
    x0: Option<Vec<f64>>,
    limits: Limits,
    control: &Control,
) -> Result<Optimum> {
    non_negative("tol", limits.tol.unwrap_or_default())?;
    let (design, rows) = (&setup.design, data.len() as f64);
    let kind = Kind::in_memory(design, penalty, data);
    if matches!(kind, Kind::WorkingSet(_)) {
        let margins = rows * design.family.outputs() as f64;
        ensure_room("an L1 fit's copies of the margins", 15.0 * margins, "use sgd, or fewer rows")?;
    }
    let (cost, goal) = (RowCost::of(design.family, data), Goal::exact(limits.tol, design, rows));
    let mut start = Start::cold(setup, limits.seed);
    let one_gram = design.family == Family::Gaussian && cost.hessian < 6.0 * cost.gradient;
    if let Some(mut theta) = x0 {
        design.frame.to_working(&mut theta);
        centre_classes(design, &mut theta, if penalty.l1 > 0.0 { 0 } else { design.frame.width() });
        start.theta = theta;
    } else if matches!(kind, Kind::Hessian) && !one_gram && data.len() >= 4 * first_block(setup) {
        let keep_hessian = !matches!(goal, Goal::Rounding);
        start = control.nested(control.threads(), |control| {
            one_pass(setup, data, penalty, limits.seed, control)
        })?;
        start.hessian = start.hessian.filter(|_| keep_hessian);
    }
    let mut source =
        |query: &Query, control: &Control| summarise(design, data, Rows::all(data), query, control);
    let penalty = setup.regulariser(penalty, data.total_weight());
    let problem = Problem { setup, source: &mut source, rows, cost, prior: None, penalty, kind };
    Newton::new(problem, start, goal, control)?.finish(limits, control)
}

fn first_block(setup: &Setup) -> usize {
    (12 * setup.design.dim()).max(512)
}

/// Streams over the rows in shuffled blocks that double in size. Each block takes a Newton step,
/// or more if that is large, on its own loss plus the quadratic of the blocks before it.
fn one_pass(
    setup: &Setup,
    data: &Dataset,
    penalty: Penalty,
    seed: u64,
    control: &Control,
) -> Result<Start> {
    let (design, n) = (&setup.design, data.len());
    // Rows are shuffled in runs, which memory delivers almost as fast as it does rows in order.
    let longest =
        if data.x.is_sparse() { 16 } else { Tile::new(&data.x, &design.frame).capacity() };
    let run = longest.min((n / 256).max(8));
    let mut ends = vec![n.div_ceil(run)];
    while ends[0] * run >= 2 * first_block(setup) {
        ends.insert(0, ends[0] / 2);
    }
    let runs = shuffled_runs(n, run, &ends, seed);

    let guessed = setup.with_guessed_spreads();
    let mut start = Start::cold(setup, seed);
    let mut past = Quadratic::zero(&start.theta);
    let mut null_rate = None;
    for (&from, &to) in [0].iter().chain(&ends).zip(&ends) {
        let rows = Rows::Runs(&runs[from..to]);
        let weight = match &data.weights {
            Some(weights) => runs[from..to].iter().flat_map(|run| &weights[run.clone()]).sum(),
            None => rows.count() as f64,
        };
        if weight == 0.0 {
            continue;
        }
        let mut source = |query: &Query, control: &Control| {
            summarise(design, data, rows.clone(), query, control)
        };
        let mut totals = past.totals;
        if null_rate.is_none() {
            totals =
                source(&Query { smoothing: start.smoothing, ..Query::at(&start.theta) }, control)?
                    .totals;
        }
        let seen = past.totals.weight + weight;
        start.reference = *null_rate.get_or_insert(totals.deviance / totals.weight) * seen;
        // The early blocks are a small part of the final Hessian, so they are sampled more thinly.
        start.rate = Some(SAMPLING_RATE * (to as f64 / runs.len() as f64).sqrt().max(0.3));
        let problem = Problem {
            setup,
            source: &mut source,
            rows: rows.count() as f64,
            cost: RowCost::of(design.family, data),
            prior: Some(&past),
            penalty: guessed.working_regulariser(penalty, seen, &totals, &start.theta),
            kind: Kind::Hessian,
        };
        let (reference, block_seed) = (start.reference, mix(seed, to as u64));
        let goal = Goal::rough(setup, &totals, seen);
        let mut newton = Newton::new(problem, start, goal, control)?;
        newton.run(20, None, control)?;
        let (theta, smoothing) = (newton.theta().to_vec(), newton.smoothing);
        let sketch = newton.sketch(SKETCH_VECTORS, block_seed);
        start = Start { theta, reference, sketch, smoothing, seed: block_seed, ..Start::default() };
        let point = newton.into_point();
        past.absorb(&point.theta, &point.rows);
    }
    start.hessian = Some(past.hessian);
    Ok(start)
}

/// Runs of rows in random order, but with each block's runs in the order of memory.
fn shuffled_runs(n: usize, run: usize, ends: &[usize], seed: u64) -> Vec<Range<usize>> {
    let mut block_of: Vec<u8> = Vec::with_capacity(n.div_ceil(run));
    (0..).zip(ends).for_each(|(block, &end)| block_of.resize(end, block));
    block_of.shuffle(&mut generator(seed, Purpose::Rows));
    let mut next: Vec<usize> = [0].iter().chain(ends).copied().collect();
    let mut runs = vec![0..0; block_of.len()];
    for (at, block) in block_of.into_iter().map(usize::from).enumerate() {
        runs[next[block]] = at * run..n.min((at + 1) * run);
        next[block] += 1;
    }
    runs
}
