//! The conditioned step x ← x − γₜ Aₜ ḡₜ, where ḡₜ is the mean gradient of a block of terms.
//! Mini-batch SGD, Adagrad and streaming Newton differ only in A.

use std::ops::Range;

use super::averaging::Averager;
use super::resuming::{Resumable, Snapshot};
use super::terms::{Terms, WINDOW, add_gradient, total_loss};
use super::{Common, PowerStep};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::vector::{axpy, dot, soft_threshold};
use crate::kernels::{Simd, dispatch};
use crate::linalg::moved;
use crate::model::{FiniteSum, Regulariser};
use crate::optim::{Method, OVERHEAD_CELLS, STRIDE_CELLS, Status, Trial, backtrack, stride_for};

/// The safeguard checks a step that promises to gain more than this share of its block's loss.
const LARGE_GAIN: f64 = 0.01;
/// A rise below this share of a block's loss may be rounding.
const VALUE_ROUNDING: f64 = 1e-12;
/// Polling reads the clock, so a large block does it once in this many rows.
const ROWS_PER_POLL: usize = 256;

/// The matrix A.
pub(super) trait Gain {
    /// Whether [`Gain::read`] gives the blocks' gradients.
    const READS_ROWS: bool = false;

    /// Writes A `gradient` over `out`, for block `t`.
    fn apply(&mut self, t: u64, gradient: &[f64], out: &mut [f64]);

    /// Learns from a block before its step, and adds its terms' mean gradient to `_gradient`.
    fn read(&mut self, _: Block, _gradient: &mut [f64], _: &Control) -> Result<()> {
        Ok(())
    }

    /// Learns from a block after its step was found. `_estimate` is the one before that step.
    fn learn(&mut self, _: Block, _estimate: Past, _: &Control) -> Result<()> {
        Ok(())
    }

    /// The share that block `t`, of `size` rows, has of the `seen` rows and `offset` more.
    fn share(&self, _t: u64, size: u64, seen: u64, offset: f64) -> f64 {
        size as f64 / (seen as f64 + offset)
    }

    fn save(&mut self, _: &mut Snapshot) {}

    /// Numbers that one block touches here.
    fn cells(&self, _block_size: usize) -> usize {
        0
    }
}

/// Block `t`, which is evaluated at `x`.
#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    pub t: u64,
    pub terms: &'a [usize],
    pub x: &'a [f64],
    pub step: f64,
}

/// A problem, and the terms carried over from an earlier one. Those are numbered after the
/// problem's own, but are read before them.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub problem: &'a dyn FiniteSum,
    pub carried: Option<&'a dyn FiniteSum>,
}

impl<'a> Source<'a> {
    pub(super) fn carried_terms(self) -> Range<usize> {
        let n = self.problem.n_samples();
        n..n + self.carried.map_or(0, |carried| carried.n_samples())
    }

    /// The objective that term `k` belongs to, and its number there.
    pub(super) fn locate(self, k: usize) -> (&'a dyn FiniteSum, usize) {
        self.carried.zip(k.checked_sub(self.problem.n_samples())).unwrap_or((self.problem, k))
    }

    /// The mean of `terms` at `x`, with the ridge term.
    pub(super) fn loss(self, terms: &[usize], x: &[f64], penalty: &Regulariser) -> Result<f64> {
        let parts = self.split(terms).map(|(part, terms)| total_loss(part, &terms, x));
        Ok(parts.sum::<Result<f64>>()? / terms.len() as f64 + penalty.ridge_value(x))
    }

    /// [`Source::locate`] for each stretch of `terms` that has one objective.
    pub(super) fn split(
        self,
        terms: &[usize],
    ) -> impl Iterator<Item = (&'a dyn FiniteSum, Vec<usize>)> {
        let n = self.problem.n_samples();
        terms.chunk_by(move |&a, &b| (a < n) == (b < n)).map(move |part| {
            let (objective, first) = self.locate(part[0]);
            (objective, part.iter().map(|k| k - (part[0] - first)).collect())
        })
    }
}

/// Gives the estimate before a block's step, which costs O(d).
pub(super) type Past<'a> = &'a dyn Fn() -> Vec<f64>;

pub(super) struct Identity;

impl Gain for Identity {
    fn apply(&mut self, _: u64, gradient: &[f64], out: &mut [f64]) {
        out.copy_from_slice(gradient);
    }
}

/// The sizes of the blocks, their rows and their steps.
#[derive(Clone, Copy)]
pub(super) struct Blocks {
    pub size: usize,
    /// Block t has ⌊`size`·t^`growth`⌋ rows.
    pub growth: f64,
    /// Rows in all. A last block that is cut short takes a step and a weight cut in proportion.
    pub rows: u64,
    pub step: BlockStep,
}

#[derive(Clone, Copy)]
pub(super) enum BlockStep {
    Power(PowerStep),
    /// The block's share of the rows seen and this many more.
    Share(f64),
}

impl Blocks {
    pub(super) fn constant(size: usize, step: PowerStep) -> Self {
        Self { size, growth: 0.0, rows: u64::MAX, step: BlockStep::Power(step) }
    }

    fn size_of(&self, t: u64) -> u64 {
        match self.growth {
            0.0 => self.size as u64,
            growth => (self.size as f64 * (t as f64).powf(growth)) as u64,
        }
    }

    /// The blocks that are left after `done` of them have taken `seen` rows.
    pub(super) fn count(&self, done: u64, seen: u64) -> u64 {
        let (mut t, mut left) = (done, self.rows - seen);
        while left > 0 {
            t += 1;
            left = left.saturating_sub(self.size_of(t));
        }
        t - done
    }
}

/// A run as it stood after its last whole block.
#[derive(Clone)]
pub(super) struct Cut {
    pub saved: Snapshot,
    pub seen: u64,
    pub safeguard: Option<f64>,
}

pub(super) struct Conditioned<'a, C> {
    source: Source<'a>,
    /// The carried terms that are still to be read.
    carried: Range<usize>,
    terms: Terms<'a>,
    blocks: Blocks,
    conditioner: C,
    penalty: Regulariser,
    pub radius: Option<f64>,
    /// If set, the loss of the block that was last checked; see [`Conditioned::checked_step`].
    pub safeguard: Option<f64>,
    x: Vec<f64>,
    gradient: Vec<f64>,
    direction: Vec<f64>,
    pub block: Vec<usize>,
    t: u64,
    pub seen: u64,
    averager: Averager,
    /// Where the first block is evaluated, if not at the start.
    pub warm_start: Option<Vec<f64>>,
    /// Set if the last block was short.
    pub before_short_block: Option<Cut>,
}

impl<'a, C: Gain> Conditioned<'a, C> {
    /// For a run that draws its rows without end.
    pub(super) fn drawing(
        problem: &'a dyn FiniteSum,
        blocks: Blocks,
        conditioner: C,
        common: &Common,
        saved: &mut Snapshot,
    ) -> Result<Self> {
        let terms = Terms::drawn(problem, common, saved)?;
        Self::new(Source { problem, carried: None }, terms, blocks, conditioner, common, saved)
    }

    pub(super) fn new(
        source: Source<'a>,
        terms: Terms<'a>,
        blocks: Blocks,
        conditioner: C,
        common: &Common,
        saved: &mut Snapshot,
    ) -> Result<Self> {
        Ok(Self {
            source,
            carried: source.carried_terms(),
            terms,
            blocks,
            conditioner,
            penalty: Regulariser::of(source.problem),
            radius: None,
            safeguard: None,
            x: saved.x.clone(),
            gradient: vec![0.0; saved.x.len()],
            direction: vec![0.0; saved.x.len()],
            block: Vec::new(),
            t: saved.n_iter,
            seen: 0,
            averager: Averager::new(common, saved)?,
            warm_start: None,
            before_short_block: None,
        })
    }

    /// Writes the state, but for the rows' sampler, into `saved`.
    fn write(&mut self, saved: &mut Snapshot) {
        (saved.n_iter, saved.x) = (self.t, self.x.clone());
        self.averager.save(saved);
        self.conditioner.save(saved);
    }

    pub(super) fn cut(&mut self) -> Cut {
        let mut saved = Snapshot::default();
        self.write(&mut saved);
        Cut { saved, seen: self.seen, safeguard: self.safeguard }
    }

    /// Draws the next block, and finds its mean gradient.
    #[inline(always)]
    fn gather<S: Simd>(&mut self, simd: S, size: u64, step: f64, control: &Control) -> Result<()> {
        let (width, scale) = (self.terms.width, (size as f64).recip());
        self.gradient.fill(0.0);
        self.block.clear();
        self.block.extend(self.carried.by_ref().take(size as usize));
        if C::READS_ROWS {
            self.block.resize_with(size as usize, || self.terms.sampler.draw());
            let block = Block { t: self.t, terms: &self.block, x: &self.x, step };
            self.conditioner.read(block, &mut self.gradient, control)?;
        } else {
            for (objective, k) in self.block.iter().map(|&k| self.source.locate(k)) {
                objective.term_gradient(&self.x, k, &mut self.direction)?;
                axpy(simd, scale, &self.direction, &mut self.gradient);
            }
        }
        while (self.block.len() as u64) < size {
            for i in 0..self.terms.load(size - self.block.len() as u64)? {
                self.block.push(self.terms.index(i));
                let gradient = self.terms.gradient(simd, i, &self.x)?;
                add_gradient(simd, scale, gradient, width, &mut self.gradient);
            }
            if self.block.len() % ROWS_PER_POLL < WINDOW && self.block.len() >= ROWS_PER_POLL {
                control.poll()?;
            }
        }
        self.penalty.add_ridge_gradient(&self.x, &mut self.gradient);
        Ok(())
    }

    #[inline(always)]
    fn update<S: Simd>(&mut self, simd: S, control: &Control) -> Result<()> {
        let nominal = self.blocks.size_of(self.t + 1);
        let size = nominal.min(self.blocks.rows - self.seen);
        if size < nominal {
            self.before_short_block = Some(self.cut());
        }
        (self.t, self.seen) = (self.t + 1, self.seen + size);
        let mut step = match self.blocks.step {
            BlockStep::Power(step) => step.at(simd, self.t) * (size as f64 / nominal as f64),
            BlockStep::Share(offset) => self.conditioner.share(self.t, size, self.seen, offset),
        };
        self.gather(simd, size, step, control)?;
        self.conditioner.apply(self.t, &self.gradient, &mut self.direction);
        if let Some(loss) = self.safeguard {
            let promised = step * dot(simd, &self.gradient, &self.direction);
            if promised > LARGE_GAIN * loss.abs() || self.t.is_power_of_two() {
                step = self.checked_step(step)?;
            }
        }
        let past = &|| self.averager.estimate(&self.x, |_| 0.0);
        let block = Block { t: self.t, terms: &self.block, x: &self.x, step };
        self.conditioner.learn(block, past, control)?;

        axpy(simd, -step, &self.direction, &mut self.x);
        for (x, l1) in self.x.iter_mut().zip(&self.penalty.l1) {
            *x = soft_threshold(*x, step * l1);
        }
        if let Some(radius) = self.radius {
            let shrink = (radius / dot(simd, &self.x, &self.x).sqrt()).min(1.0);
            self.x.iter_mut().for_each(|x| *x *= shrink);
        }
        self.averager.add(simd, self.t, size as f64 / self.blocks.size as f64, &self.x);
        Ok(())
    }

    /// Halves a step until it does not raise its own block's loss. Only steps that promise over
    /// 1% of that loss are checked, and those of blocks 1, 2, 4, …, so the limit is unchanged.
    fn checked_step(&mut self, step: f64) -> Result<f64> {
        let loss = |x: &[f64]| self.source.loss(&self.block, x, &self.penalty);
        let before = match loss(&self.x) {
            Err(Error::Missing(_)) => return Ok(step),
            before => before?,
        };
        let found = backtrack(step, |step| {
            let rise = loss(&moved(&self.x, -step, &self.direction))? - before;
            let is_safe = rise <= VALUE_ROUNDING * before.abs();
            Ok(if is_safe { Trial::Accept(()) } else { Trial::Shrink(0.5) })
        })?;
        self.safeguard = Some(before);
        Ok(found.map_or(0.0, |(step, ())| step))
    }
}

impl<C: Gain> Method for Conditioned<'_, C> {
    fn advance(&mut self, count: u64, control: &Control) -> Result<Option<Status>> {
        if let Some(x) = self.warm_start.take() {
            self.x = x;
        }
        for _ in 0..count {
            dispatch!(|simd| self.update(simd, control))?;
        }
        Ok(None)
    }

    fn stride(&self) -> u64 {
        let size = self.blocks.size_of(self.t + 1).min(STRIDE_CELLS as u64) as usize;
        let rows = size * (self.terms.cells() + OVERHEAD_CELLS);
        stride_for(rows + 4 * self.x.len() + self.conditioner.cells(size))
    }

    fn estimate(&self) -> Vec<f64> {
        self.averager.estimate(&self.x, |_| 0.0)
    }

    fn random_scale(&self) -> Option<Vec<f64>> {
        self.averager.random_scale()
    }
}

impl<C: Gain> Resumable for Conditioned<'_, C> {
    fn save(&mut self, saved: &mut Snapshot) {
        self.write(saved);
        self.terms.save(saved);
    }
}
