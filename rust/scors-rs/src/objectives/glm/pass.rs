//! One fused pass over rows: margins, losses, gradient and curvature, a tile at a time, on threads.

use std::ops::Range;

use super::curvature::{self, Sampler};
use super::family::{Losses, newton_curvature};
use super::outer::OuterSum;
use super::{Curvature, Design, Family, Moment, Query, Summary};
use crate::data::{Tile, Vectors};
use crate::kernels::Aligned;
use crate::kernels::vector::{add_scaled, inner, total};
use crate::{Control, Dataset, Result, parallel};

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
}

/// Rough costs of one row, in processor cycles. They decide how work is split and when a Hessian
/// is worth sampling, and depend on the problem alone, never on the machine.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowCost {
    pub gradient: f64,
    pub hessian: f64,
}

impl RowCost {
    pub(crate) fn new(family: Family, row_length: usize, sparse: bool) -> Self {
        let (m, k) = (row_length as f64 + 1.0, family.outputs() as f64);
        let pairs = (k * (k - 1.0) / 2.0).max(1.0);
        let (read, product, outer) = if sparse {
            (2.0 * m, 3.0 * m, 1.2 * m * m)
        } else {
            (m, 0.5 * m, m * (m + 12.0) / 12.0)
        };
        Self { gradient: read + k * (product + 15.0), hessian: pairs * (outer + 8.0) }
    }

    pub(crate) fn of(family: Family, data: &Dataset) -> Self {
        Self::new(family, data.x.row_length(), data.x.is_sparse())
    }
}

/// Answers `query` for `rows` of `data`. NaN or infinity in `X` is found on the way.
pub(crate) fn summarise(
    design: &Design,
    data: &Dataset,
    rows: Rows,
    query: &Query,
    control: &Control,
) -> Result<Summary> {
    let stacked = [&query.theta[..], &query.sketch, &query.direction].concat();
    let layout = Tile::new(&data.x, &design.frame);
    let (vectors, capacity) = (layout.vectors(&stacked), layout.capacity());
    let (tiles, runs_per_tile) = match &rows {
        Rows::Range(range) => (range.len().div_ceil(capacity), 1),
        Rows::Runs(runs) => {
            let per_tile =
                (capacity / runs.iter().take(2).map(Range::len).max().unwrap_or(1)).max(1);
            (runs.len().div_ceil(per_tile), per_tile)
        }
    };
    let tasks = task_count(design, data, rows.count(), query).clamp(1, tiles.max(1));

    let work = |task: usize, control: &Control| {
        let mut worker = Worker::new(design, data, query, &vectors, task as u64);
        for t in task * tiles / tasks..(task + 1) * tiles / tasks {
            match &rows {
                Rows::Range(range) => {
                    let start = range.start + t * capacity;
                    let end = range.end.min(start + capacity);
                    worker.visit(
                        std::slice::from_ref(&(start..end)),
                        end..range.end.min(end + capacity),
                    )?;
                }
                Rows::Runs(runs) => {
                    let start = t * runs_per_tile;
                    let end = runs.len().min(start + runs_per_tile);
                    worker.visit(&runs[start..end], runs.get(end).cloned().unwrap_or_default())?;
                }
            }
            if t % 16 == 15 {
                control.poll()?;
            }
        }
        Ok(worker.finish())
    };
    let mut all = Summary::default();
    parallel::for_each_ordered(tasks, control, work, |part| all.add(part))?;
    if !all.is_finite() {
        if all.totals.deviance.is_nan() {
            data.x.check_finite("X", control)?;
        }
        all.totals.deviance = f64::INFINITY;
    }
    Ok(all)
}

/// Enough tasks to keep threads evenly busy, each worth its start and the adding of its sums.
pub(super) fn task_count(design: &Design, data: &Dataset, rows: usize, query: &Query) -> usize {
    const LEAST_CYCLES: f64 = 2e5;
    let (cost, dim) = (RowCost::of(design.family, data), design.dim() as f64);
    let exact = (query.moments.len() + usize::from(query.curvature == Curvature::Full)) as f64;
    let sampled = f64::from(u8::from(matches!(query.curvature, Curvature::Sampled { .. })));
    let cycles = rows as f64 * (cost.gradient * (1.0 + sampled) + exact * cost.hessian);
    let overhead = 6.0 * dim + 4.0 * (exact + sampled) * dim * dim;
    let tasks = (cycles / (LEAST_CYCLES + 4.0 * overhead)).min(64.0) as usize;
    // A power of two divides evenly among the usual thread counts.
    if tasks < 2 {
        1 + usize::from(cycles > LEAST_CYCLES + 2.0 * overhead)
    } else {
        1 << tasks.ilog2()
    }
}

/// The rows of a tile at one point, with everything that depends on their margins.
pub(crate) struct Evaluated<'a> {
    pub tile: Tile<'a>,
    pub y: Vec<f64>,
    pub weight: Vec<f64>,
    /// One run of `len` values for each output of each vector; the parameters' come first.
    pub margins: Vec<f64>,
    pub losses: Losses,
}

impl Evaluated<'_> {
    pub(crate) fn new(design: &Design, data: &Dataset) -> Self {
        let tile = Tile::new(&data.x, &design.frame);
        Self { tile, y: vec![], weight: vec![], margins: vec![], losses: Losses::default() }
    }

    /// Loads `runs`, and multiplies them by `vectors`, which begin with θ.
    pub(crate) fn load(
        &mut self,
        design: &Design,
        data: &Dataset,
        runs: &[Range<usize>],
        vectors: &Vectors,
    ) -> Result<()> {
        self.tile
            .load(&data.x, &design.frame, runs)
            .map(|()| self.evaluate(design, data, runs, vectors))
    }

    fn evaluate(
        &mut self,
        design: &Design,
        data: &Dataset,
        runs: &[Range<usize>],
        vectors: &Vectors,
    ) {
        let (n, outputs) = (self.tile.len(), design.family.outputs());
        self.margins.resize(vectors.count() * n, 0.0);
        self.tile.margins(vectors, &mut self.margins);
        self.y.clear();
        self.weight.clear();
        for run in runs {
            let at = self.y.len();
            self.y.extend_from_slice(&data.y[run.clone()]);
            match &data.weights {
                Some(weights) => self.weight.extend_from_slice(&weights[run.clone()]),
                None => self.weight.resize(self.y.len(), 1.0),
            }
            for (k, offset) in (0..outputs).zip(data.offset.iter().cycle()) {
                let (z, offset) = (&mut self.margins[k * n + at..], &offset[run.start * outputs..]);
                match outputs {
                    1 => add_scaled(1.0, &offset[..run.len()], z),
                    _ => (0..run.len()).for_each(|i| z[i] += offset[i * outputs + k]),
                }
            }
        }
        design.family.evaluate(&self.margins[..outputs * n], &self.y, &mut self.losses);
    }

    pub(crate) fn use_newton_curvature(&mut self, family: Family, smoothing: f64) {
        newton_curvature(family, smoothing, &self.margins, &self.y, &mut self.losses.curvature);
    }

    /// Clears the losses of rows without weight, which may have overflowed.
    fn mute_weightless(&mut self) {
        let n = self.weight.len();
        for i in (0..n).filter(|&i| self.weight[i] == 0.0) {
            let Losses { deviance, slope, curvature } = &mut self.losses;
            for values in [deviance, slope, curvature] {
                values[i..].iter_mut().step_by(n).for_each(|value| *value = 0.0);
            }
        }
    }
}

/// `out[k * n + i] = weight[i] * values[k * n + i]`.
fn weigh(weight: &[f64], values: &[f64], out: &mut Vec<f64>) {
    out.clear();
    for values in values.chunks_exact(weight.len()) {
        out.extend(values.iter().zip(weight).map(|(value, w)| value * w));
    }
}

struct Worker<'a> {
    design: &'a Design,
    data: &'a Dataset<'a>,
    query: &'a Query,
    vectors: &'a Vectors,
    rows: Evaluated<'a>,
    leverage: Vec<f64>,
    scratch: Vec<f64>,
    sampler: Option<Sampler>,
    gradient: Aligned,
    diagonal: Aligned,
    hessian: Option<OuterSum>,
    moments: Vec<OuterSum>,
    summary: Summary,
}

impl<'a> Worker<'a> {
    fn new(
        design: &'a Design,
        data: &'a Dataset,
        query: &'a Query,
        vectors: &'a Vectors,
        task: u64,
    ) -> Self {
        let rows = Evaluated {
            tile: Tile::in_place(&data.x, &design.frame),
            ..Evaluated::new(design, data)
        };
        let padded = rows.tile.stride() * design.family.outputs();
        let outer = || OuterSum::of_tiles(design);
        let sampler = Sampler::new(query.curvature, task);
        let kept = if query.keep_curvatures { design.family.outputs() } else { 0 };
        Self {
            design,
            data,
            query,
            vectors,
            rows,
            leverage: Vec::new(),
            scratch: Vec::new(),
            gradient: Aligned::zeros(padded),
            diagonal: Aligned::zeros(if query.curvature == Curvature::Diagonal {
                padded
            } else {
                0
            }),
            hessian: (sampler.is_some() || query.curvature == Curvature::Full).then(outer),
            sampler,
            moments: query.moments.iter().map(|_| outer()).collect(),
            summary: Summary { curvatures: vec![Vec::new(); kept], ..Summary::default() },
        }
    }

    fn visit(&mut self, runs: &[Range<usize>], next: Range<usize>) -> Result<()> {
        let (family, query) = (self.design.family, self.query);
        self.rows.tile.load(&self.data.x, &self.design.frame, runs)?;
        self.rows.tile.expect(&self.data.x, next);
        self.rows.evaluate(self.design, self.data, runs, self.vectors);
        let cells = self.rows.losses.slope.len();
        // NaN or infinity anywhere in a row reaches its margin, whatever the parameters.
        if !self.rows.margins[..cells].iter().fold(true, |all, z| all & z.is_finite()) {
            self.summary.totals.deviance = f64::NAN;
            return Ok(());
        }
        if !query.sketch.is_empty() {
            curvature::leverages(
                &self.rows,
                query.sketch.len() / query.theta.len(),
                &mut self.leverage,
            );
        }
        let deferred = self.summary.deferred.len();
        if let Some(limit) = query.defer_above {
            for (i, row) in runs.iter().cloned().flatten().enumerate() {
                let leverage = curvature::row_leverage(&self.rows, &self.leverage, i);
                if leverage > limit && self.rows.weight[i] > 0.0 {
                    self.summary.deferred.push(row);
                    self.rows.weight[i] = 0.0;
                }
            }
        }
        let muted = self.data.weights.is_some() || self.summary.deferred.len() > deferred;
        if !self.moments.is_empty() || query.pearson {
            self.add_moments();
        }
        self.rows.use_newton_curvature(family, query.smoothing);
        if muted {
            self.rows.mute_weightless();
        }
        self.add_gradient();
        self.add_curvature();
        Ok(())
    }

    fn add_gradient(&mut self) {
        let Evaluated { tile, weight, margins, losses, .. } = &mut self.rows;
        let totals = &mut self.summary.totals;
        weigh(weight, &losses.slope, &mut self.scratch);
        totals.deviance += inner(weight, &losses.deviance);
        totals.slope_squares += inner(&self.scratch, &self.scratch);
        if self.data.weights.is_none() && self.query.defer_above.is_none() {
            totals.weight += weight.len() as f64;
            totals.weight_squares += weight.len() as f64;
        } else {
            totals.weight += total(weight);
            totals.weight_squares += inner(weight, weight);
        }
        if !self.query.direction.is_empty() {
            let change = margins.len() - losses.slope.len();
            let (change, movement) = (&mut margins[change..], &mut self.summary.movement);
            curvature::multiply(weight, &losses.curvature, change, &mut self.scratch);
            for (image, change) in self.scratch.iter().zip(&*change) {
                movement[0] += image * change;
                movement[1] += image * change.powi(3);
            }
        }
        tile.accumulate(&self.scratch, &mut self.gradient);
    }

    fn add_curvature(&mut self) {
        let rows = &self.rows;
        weigh(&rows.weight, &rows.losses.curvature, &mut self.scratch);
        if self.design.family.outputs() > 1 {
            self.scratch.iter_mut().zip(&rows.losses.curvature).for_each(|(a, p)| *a *= 1.0 - p);
        }
        self.summary.totals.curvature += total(&self.scratch);
        let outputs = rows.losses.curvature.chunks_exact(rows.y.len());
        self.summary
            .curvatures
            .iter_mut()
            .zip(outputs)
            .for_each(|(all, a)| all.extend_from_slice(a));
        match (&mut self.hessian, &mut self.sampler) {
            (Some(sum), Some(sampler)) => sampler.add(rows, &self.leverage, sum),
            (Some(sum), None) => curvature::add_exact(rows, &rows.losses.curvature, 1.0, sum),
            _ if !self.diagonal.is_empty() => {
                rows.tile.accumulate_squares(&self.scratch, &mut self.diagonal);
            }
            _ => {}
        }
    }

    fn add_moments(&mut self) {
        let (rows, family) = (&self.rows, self.design.family);
        let Losses { slope, curvature, .. } = &rows.losses;
        let mut information = curvature.clone();
        if family.has_random_curvature() {
            family.information(&rows.margins, &rows.y, &mut information);
        }
        if self.query.pearson {
            let terms = rows.weight.iter().zip(slope).zip(&information);
            let terms = terms.filter(|((w, r), _)| **w > 0.0 && **r != 0.0);
            let terms = terms.map(|((w, r), a)| w * r * r / a);
            self.summary.totals.pearson += terms.sum::<f64>();
        }
        for (moment, sum) in self.query.moments.iter().zip(&mut self.moments) {
            match moment {
                Moment::Hessian => curvature::add_exact(rows, curvature, 1.0, sum),
                Moment::Information => curvature::add_exact(rows, &information, 1.0, sum),
                Moment::Score if family.outputs() > 1 => {
                    curvature::add_exact(rows, slope, -1.0, sum)
                }
                Moment::Score => {
                    let squares: Vec<f64> = slope.iter().map(|r| r * r).collect();
                    curvature::add_exact(rows, &squares, 1.0, sum);
                }
            }
        }
    }

    fn finish(self) -> Summary {
        let width = self.design.frame.width();
        Summary {
            gradient: self.gradient.unpadded(width),
            diagonal: self.diagonal.unpadded(width),
            hessian: self.hessian.map(OuterSum::finish),
            moments: self.moments.into_iter().map(OuterSum::finish).collect(),
            ..self.summary
        }
    }
}
