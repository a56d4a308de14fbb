//! Cutting a chunk into blocks, and deciding which rows of each block stay.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::coordinates::stream_model;
use super::plan::Plan;
use super::pool::{Expansion, Pool, Request};
use super::sample::{Marks, Sample};
use super::sizes::{Draw, Measures, Rates};
use super::sums::Sums;
use super::{LARGEST_VALUE, State};
use crate::control::Control;
use crate::design::{Buffer, Dataset, Levels, NO_LEVEL, Standardisation};
use crate::error::{Error, Result};
use crate::model::{LinearModel, Responses};
use crate::parallel;
use crate::sampling::mix;

/// What it takes to restore the state of before a chunk. The rows are only ever appended to, or
/// replaced as a whole, so none is copied for it.
struct Undo {
    taken: u64,
    sums: Option<Arc<Sums>>,
    responses: Option<Arc<Responses>>,
    lengths: (usize, usize),
    factors: (Vec<Levels>, Vec<Levels>, Vec<usize>),
    pending: Option<Buffer>,
    sample: Option<Sample>,
}

/// The rows of a chunk that have weight.
struct Chunk<'a> {
    data: &'a Dataset<'a>,
    /// Their positions, unless that is all of them.
    positions: Option<Vec<usize>>,
}

impl<'a> Chunk<'a> {
    fn new(data: &'a Dataset<'a>) -> Self {
        let weights = data.weights.as_deref().filter(|weights| weights.contains(&0.0));
        let positions = weights.map(|w| (0..w.len()).filter(|&i| w[i] > 0.0).collect());
        Self { data, positions }
    }

    fn len(&self) -> usize {
        self.positions.as_ref().map_or(self.data.len(), Vec::len)
    }

    fn rows(&self, range: Range<usize>) -> impl Iterator<Item = usize> {
        range.map(|at| self.position(at))
    }

    fn position(&self, at: usize) -> usize {
        self.positions.as_ref().map_or(at, |positions| positions[at])
    }
}

/// Refuses `rows` if a value from position `from` on is too large, or not a number.
fn check_values(rows: &Buffer, from: usize) -> Result<()> {
    if rows.is_within(from, LARGEST_VALUE) { Ok(()) } else { Err(Error::overflow()) }
}

impl State {
    /// The model of the raw columns, with these levels.
    pub(super) fn raw_model(&self, levels: &[Levels]) -> LinearModel {
        let numeric =
            Standardisation::identity(self.pending.shape().0, self.settings.fit_intercept);
        stream_model(&self.settings, &numeric, levels)
    }

    pub(super) fn plan(&self) -> Plan {
        match &self.sums {
            Some(sums) => self.plan_for(&sums.setup.model, sums.sampling_error),
            None => self.plan_for(&self.raw_model(&self.sample.working_levels()), None),
        }
    }

    /// The rows of the next block, which ends at a multiple of the plan's, or `None` if thinning
    /// must come first.
    fn next_block(&self) -> Option<usize> {
        let (plan, sums) = (self.plan(), self.sums.as_ref());
        let room = plan.capacity.saturating_sub(self.sample.len());
        let block = plan.block - (self.taken % plan.block as u64) as usize;
        match sums.filter(|sums| sums.rates.is_some()) {
            None => (room > 0).then_some(room.min(block)),
            Some(sums) => {
                (room >= plan.block && self.taken / plan.growth < sums.thinned_at).then_some(block)
            }
        }
    }

    /// Takes a chunk whole, or else changes nothing.
    pub(super) fn take(&mut self, data: &Dataset, control: &Control) -> Result<()> {
        let (pending, sample) = (&self.pending, &self.sample);
        let mut undo = Undo {
            taken: self.taken,
            sums: self.sums.clone(),
            responses: self.responses.clone(),
            lengths: (pending.len(), sample.len()),
            factors: (pending.factors.clone(), sample.rows.factors.clone(), sample.levels.clone()),
            pending: None,
            sample: None,
        };
        let Err(error) = self.take_blocks(&Chunk::new(data), &mut undo, control) else {
            self.seen += data.len() as u64;
            return Ok(());
        };
        (self.taken, self.sums, self.responses) = (undo.taken, undo.sums, undo.responses);
        undo.pending.into_iter().for_each(|pending| self.pending = pending);
        undo.sample.into_iter().for_each(|sample| self.sample = sample);
        self.pending.truncate(undo.lengths.0);
        self.sample.truncate(undo.lengths.1);
        (self.pending.factors, self.sample.rows.factors, self.sample.levels) = undo.factors;
        if matches!(error, Error::Invalid { .. } | Error::NotFinite { .. }) {
            // Only the chunk itself can say in which of its rows a bad value stands.
            data.x.check_magnitude("X", LARGEST_VALUE, control)?;
        }
        Err(error)
    }

    fn take_blocks(&mut self, chunk: &Chunk, undo: &mut Undo, control: &Control) -> Result<()> {
        self.pending.learn_levels(&chunk.data.x.factors());
        let (mut at, n) = (0, chunk.len());
        while at < n {
            let size = match self.next_block() {
                Some(size) => size,
                None => {
                    let old = control.nested(control.threads(), |control| self.thin(control))?;
                    undo.sample.get_or_insert(old);
                    self.next_block().unwrap_or(1)
                }
            };
            if self.pending.len() == 0 && n - at >= size {
                at += self.take_whole_blocks(chunk, at, size, control)?;
            } else {
                let (cells, end) =
                    (self.pending.cells(), at + size.saturating_sub(self.pending.len()));
                self.pending.reserve(end.min(n) - at);
                self.pending.extend(chunk.data, chunk.rows(at..end.min(n)))?;
                check_values(&self.pending, cells)?;
                at = end.min(n);
                if self.pending.len() >= size {
                    let empty = self.pending.like();
                    let full = std::mem::replace(&mut self.pending, empty);
                    let outcome = full.view().and_then(|rows| {
                        self.take_whole_blocks(&Chunk::new(&rows), 0, full.len(), control)
                    });
                    undo.pending.get_or_insert(full);
                    outcome?;
                }
            }
            control.report(at as u64, Some(n as u64))?;
        }
        Ok(())
    }

    /// Takes blocks of `size` rows from `start` on, for as long as nothing else is due, and returns
    /// how many rows. Nothing that a block depends on changes until then, so they run side by side.
    fn take_whole_blocks(
        &mut self,
        chunk: &Chunk,
        start: usize,
        size: usize,
        control: &Control,
    ) -> Result<usize> {
        let Some((sums, rates)) = self.sums.clone().and_then(|sums| sums.rates.map(|r| (sums, r)))
        else {
            let (cells, room) =
                (self.sample.rows.cells(), self.plan().capacity.saturating_sub(self.sample.len()));
            self.sample.rows.reserve(room.min(chunk.len() - start));
            self.sample.extend(chunk.data, chunk.rows(start..start + size))?;
            let (family, end) = (self.settings.family, self.sample.len());
            let responses = Responses::of(family, &self.sample.rows.view()?, end - size..end);
            self.add_responses(&responses);
            self.taken += size as u64;
            return check_values(&self.sample.rows, cells).map(|()| size);
        };
        let (settings, plan, taken) = (self.settings.clone(), self.plan(), self.taken);
        let (model, kind) = (&sums.setup.model, self.pending.like());
        let levels: Vec<Levels> = model.standardisation.factors.iter().map(|f| f.levels).collect();
        let request = Request::new(
            (&settings, &plan),
            &sums,
            (&sums.theta, &sums.sketch),
            &kind.view_with(&levels)?,
        );
        let sieve = Sieve { sums: &sums, rates, request, levels, kind, seed: settings.seed };
        let (is_over, mut outcome) = (AtomicBool::new(false), Ok(()));
        let work = |block: usize, _: &Control| {
            let (from, stream) = (start + block * size, taken + (block * size) as u64);
            Ok((!is_over.load(Relaxed)).then(|| sieve.block(chunk, from..from + size, stream)))
        };
        let count = if size < plan.block { 1 } else { (chunk.len() - start) / size };
        parallel::for_each_ordered(count, control, work, |part| {
            let Some(part) = part.filter(|_| !is_over.load(Relaxed)) else { return };
            outcome = part.and_then(|parts: Vec<Parted>| {
                self.taken += size as u64;
                parts.into_iter().try_for_each(|part| self.add_parted(chunk.data, part))
            });
            is_over.store(outcome.is_err() || self.next_block() != Some(size), Relaxed);
        })?;
        outcome.map(|()| (self.taken - taken) as usize)
    }

    fn add_parted(&mut self, data: &Dataset, part: Parted) -> Result<()> {
        self.add_responses(&part.responses);
        for sums in self.sums.iter_mut().map(Arc::make_mut) {
            Arc::make_mut(&mut sums.pools[part.pool]).add(&part.gone);
        }
        let cells = self.sample.rows.cells();
        self.sample.extend_marked(data, part.staying.into_iter(), part.marks)?;
        // An extreme value gives its row an extreme leverage, so it is among those that stay.
        check_values(&self.sample.rows, cells)
    }
}

/// The rows of a block that belong to one pool, after the sieve.
struct Parted {
    pool: usize,
    /// Of all of them.
    responses: Responses,
    gone: Pool,
    /// The others, by their positions in the chunk.
    staying: Vec<usize>,
    marks: Marks,
}

/// Parts arriving rows into those that stay and a pool of the others.
struct Sieve<'a> {
    sums: &'a Sums,
    rates: Rates,
    request: Request,
    /// The levels that the model has.
    levels: Vec<Levels>,
    /// An empty buffer for such rows.
    kind: Buffer,
    seed: u64,
}

impl Sieve<'_> {
    /// `stream` is the number of rows before the block.
    fn block(&self, chunk: &Chunk, range: Range<usize>, stream: u64) -> Result<Vec<Parted>> {
        let (Sums { regions, setup, .. }, pools) = (self.sums, self.sums.open_pools());
        // Rows are read in place only where that rounds exactly as reading them from a buffer does.
        let is_alike = chunk.data.x.row_major().is_some() && !self.kind.is_sparse();
        if is_alike && chunk.positions.is_none() && regions.is_none() {
            return Ok(vec![self.part((chunk.data, range), &[], (pools.start, stream))?]);
        }
        let mut groups = vec![Vec::from_iter(chunk.rows(range))];
        if let Some(regions) = regions {
            let (all, map) = (groups.swap_remove(0), &setup.model.standardisation);
            let (rows, _) = self.copy(chunk.data, &all)?;
            let places = Vec::from_iter(0..all.len());
            groups = regions.groups(&rows.view_with(&self.levels)?, map, &places)?;
            groups.iter_mut().flatten().for_each(|row| *row = all[*row]);
        }
        let (mut parts, mut stream) = (Vec::new(), stream);
        for (pool, group) in pools.zip(groups).filter(|(_, group)| !group.is_empty()) {
            let (rows, unknown) = self.copy(chunk.data, &group)?;
            let rows = rows.view_with(&self.levels)?;
            let mut part = self.part((&rows, 0..group.len()), &unknown, (pool, stream))?;
            part.staying.iter_mut().for_each(|row| *row = group[*row]);
            parts.push(part);
            stream += group.len() as u64;
        }
        Ok(parts)
    }

    /// A copy of some rows, and whether each has a level that the model lacks. Those get no levels.
    fn copy(&self, data: &Dataset, positions: &[usize]) -> Result<(Buffer, Vec<bool>)> {
        let mut rows = self.kind.clone();
        rows.extend(data, positions.iter().copied())?;
        let is_new =
            |(code, levels): (&u32, &Levels)| *code != NO_LEVEL && *code as usize >= levels.count;
        let hide = |codes: &mut [u32]| {
            let is_unknown = codes.iter().zip(&self.levels).any(is_new);
            if is_unknown {
                codes.fill(NO_LEVEL);
            }
            is_unknown
        };
        let unknown = rows.codes.chunks_exact_mut(self.levels.len().max(1)).map(hide).collect();
        Ok((rows, unknown))
    }

    /// Rows with a level that is `unknown` to the model stay.
    fn part(
        &self,
        (data, range): (&Dataset, Range<usize>),
        unknown: &[bool],
        (pool, stream): (usize, u64),
    ) -> Result<Parted> {
        let (sums, model) = (self.sums, &self.sums.setup.model);
        let mut expansion = Expansion::new(model, data, &self.request, stream);
        let (mut draw, mut measures) = (Draw::new(mix(self.seed, stream)), Measures::default());
        let responses = Responses::of(model.family, data, range.clone());
        let (mut sizes, mut staying, mut marks) = (Vec::new(), Vec::new(), Marks::default());
        let (end, capacity) = (range.end, expansion.worker.rows.tile.capacity());
        for run in expansion.worker.rows.tile.runs(range) {
            let worker = &mut expansion.worker;
            worker.load(std::slice::from_ref(&run), run.end..end.min(run.end + capacity))?;
            let rows = &mut worker.rows;
            measures.load(model.family, sums.smoothing, rows, &worker.leverage);
            measures.sizes(&self.rates, &rows.weight, &mut sizes);
            let unknown = unknown.get(run.clone()).unwrap_or_default();
            sizes.iter_mut().zip(unknown).filter(|(_, is)| **is).for_each(|(size, _)| *size = 1.0);
            for (at, chance) in draw.among(&sizes) {
                staying.push(run.start + at);
                marks
                    .stands_for
                    .push(std::mem::take(&mut rows.weight[at]) * (chance.recip() - 1.0));
                let predictors = rows.predictors[at..rows.losses.score.len()].iter();
                marks.origins.extend(predictors.step_by(run.len()));
            }
            expansion.add();
        }
        marks.pools = vec![pool as u32; staying.len()];
        Ok(Parted { pool, responses, gone: expansion.finish()?, staying, marks })
    }
}
