//! The warm start: one streaming pass over shuffled blocks of rows that double in size.
//!
//! Each block takes a Newton step, or more if that is long, on its own loss plus the quadratic of
//! the blocks before it. The result is within a fraction of a noise floor of the rows' optimum.

use std::ops::Range;

use rand::seq::SliceRandom;

use super::method::{Limits, Newton};
use super::objective::{InMemory, Objective, Source};
use super::quadratic::Quadratic;
use super::refresh::cost_of_a_rate;
use super::start::Start;
use super::steps::choose_step;
use super::stopping::Goal;
use crate::control::Control;
use crate::design::{Dataset, Tile};
use crate::error::Result;
use crate::model::{Penalty, Query, RowCost, Rows, SKETCH_VECTORS, Setup, Totals};
use crate::sampling::{Purpose, generator, mix};

/// The first block has this many rows for each parameter, and at least the second number.
const FIRST_ROWS: (usize, usize) = (12, 512);
/// With fewer first blocks than this in all, Newton's method is faster from the null model.
const LEAST_BLOCKS: usize = 4;
/// Least squares needs one Hessian and no start, unless that costs more than this many passes.
const CHEAP_HESSIAN: f64 = 6.0;
/// Rows are shuffled in runs, which memory delivers almost as fast as rows in order. A run is at
/// most a tile, and there are this many if each can have the second number of rows.
const RUNS: (usize, usize) = (256, 8);
const LONGEST_SPARSE_RUN: usize = 16;
/// A block that is a small part of the final Hessian is sampled more thinly, down to this share.
const THINNEST_SAMPLE: f64 = 0.3;
/// A long block is sampled more thickly, for this share of the cost of its pass and by at most the
/// second factor. The better Hessian often saves the fit a whole pass.
const THICKER_SAMPLE: (f64, f64) = (0.5, 4.0);
/// A block that needs more steps than this is left to the later ones to correct.
const MOST_STEPS: u64 = 20;
/// The null model's objective, known from earlier blocks, is taken to be this many times as large.
/// A start above it costs a pass to check, and a weak model is often above it by chance.
const REFERENCE_MARGIN: f64 = 1.2;

fn first_block(setup: &Setup) -> usize {
    (FIRST_ROWS.0 * setup.model.dim()).max(FIRST_ROWS.1)
}

/// Whether a fit of rows in memory, with a stored Hessian, is faster from [`warm_start`].
pub(crate) fn pays_for_warm_start(setup: &Setup, data: &Dataset) -> bool {
    let (family, cost) = (setup.model.family, RowCost::of(setup.model.family, data));
    let is_direct = family.facts().is_quadratic && cost.hessian < CHEAP_HESSIAN * cost.gradient;
    !is_direct && !setup.model.is_crossed() && data.len() >= LEAST_BLOCKS * first_block(setup)
}

/// The start, for a model that is narrow enough to store a Hessian. That samples about `rate` rows
/// for each parameter.
pub(crate) fn warm_start(
    setup: &Setup,
    data: &Dataset,
    penalty: Penalty,
    (seed, rate): (u64, f64),
    control: &Control,
) -> Result<Start> {
    let (model, n) = (&setup.model, data.len());
    let longest = if data.x.parts().0.is_sparse() {
        LONGEST_SPARSE_RUN
    } else {
        Tile::in_place(&data.x, &model.standardisation).capacity()
    };
    let run = longest.min((n / RUNS.0).max(RUNS.1));
    let mut ends = vec![n.div_ceil(run)];
    while ends[0] * run >= 2 * first_block(setup) {
        ends.insert(0, ends[0] / 2);
    }
    let runs = shuffled_runs(n, run, &ends, seed);

    let cost = RowCost::of(model.family, data);
    let (guessed, mut start) = (setup.with_guessed_spreads(), Start::cold(setup, seed));
    let (mut past, mut null) = (Quadratic::zero(model, &start.theta), Totals::default());
    for (&from, &to) in [0].iter().chain(&ends).zip(&ends) {
        let source = InMemory(data, Rows::Runs(&runs[from..to]));
        let weight = match &data.weights {
            Some(weights) => runs[from..to].iter().flat_map(|run| &weights[run.clone()]).sum(),
            None => source.rows(),
        };
        if weight == 0.0 {
            continue;
        }
        let (mut totals, seen) = (past.totals, past.totals.weight + weight);
        if null.weight == 0.0 {
            let query = Query { smoothing: start.smoothing, ..Query::at(&start.theta) };
            null = source.pass(model, &query, control)?.totals;
            totals = null;
        }
        start.reference = REFERENCE_MARGIN * null.deviance / null.weight * seen;
        start.curvature = totals.curvature / totals.weight * seen;
        let least = rate * (to as f64 / runs.len() as f64).sqrt().max(THINNEST_SAMPLE);
        let affordable =
            THICKER_SAMPLE.0 * source.rows() * cost.gradient / cost_of_a_rate(model, cost);
        start.rate = affordable.clamp(least, THICKER_SAMPLE.1 * rate);
        let penalty = guessed.working_regulariser(penalty, seen, &totals, &start.theta);
        let step = choose_step(model, &penalty, None)?;
        let objective = Objective { setup, source: &source, past: Some(&past), penalty };
        let guess = start.reference;
        let mut newton =
            Newton::new(objective, step, start, Goal::rough(setup, &totals, seen), control)?;
        let solution =
            newton.solve(Limits { max_iter: Some(MOST_STEPS), ..Limits::default() }, control)?;
        start = Start::cold(setup, mix(seed, to as u64));
        start.sketch = newton.sketch(SKETCH_VECTORS, start.seed);
        let block = newton.into_optimum(solution);
        if block.reference > guess {
            null.deviance = block.reference / seen * null.weight;
        }
        past.absorb(&block.point.theta, &block.point.rows);
        (start.theta, start.reference, start.smoothing) =
            (block.theta, block.reference, block.point.smoothing);
    }
    Ok(Start { curvature: past.totals.curvature, hessian: Some(past.hessian), ..start })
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
