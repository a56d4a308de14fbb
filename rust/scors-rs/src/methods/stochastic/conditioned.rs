//! The conditioned step x ← x − γₜ Aₜ ḡₜ, where ḡₜ is the mean gradient of a block of terms.
//! Mini-batch SGD, Adagrad and streaming Newton differ only in A.

use super::averaging::Averager;
use super::terms::{Terms, add_gradient, mean_loss};
use super::{Common, PowerStep};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::vector::{axpy, dot, soft_threshold};
use crate::kernels::{Simd, dispatch};
use crate::linalg::moved;
use crate::model::{FiniteSum, Regulariser};
use crate::optim::{Method, OVERHEAD_CELLS, STRIDE_CELLS, Status, Trial, backtrack, stride_for};
use crate::sampling::RowSampler;

/// The safeguard checks a step that promises to gain more than this share of its block's loss.
const LARGE_GAIN: f64 = 0.01;
/// A rise below this share of a block's loss may be rounding.
const VALUE_ROUNDING: f64 = 1e-12;
/// Polling reads the clock, so a large block does it once in this many rows.
const ROWS_PER_POLL: usize = 256;

pub(super) trait Conditioner {
    /// Writes A `gradient` over `out`, for block `t`.
    fn apply(&mut self, t: u64, gradient: &[f64], out: &mut [f64]);

    /// Learns from the terms of block `t`, which was evaluated at `x`.
    fn learn(&mut self, _t: u64, _terms: &[usize], _x: Past, _: &Control) -> Result<()> {
        Ok(())
    }

    /// Numbers that one block touches here.
    fn cells(&self, _block_size: usize) -> usize {
        0
    }
}

/// Gives the estimate before a block's step, which costs O(d).
pub(super) type Past<'a> = &'a dyn Fn() -> Vec<f64>;

pub(super) struct Identity;

impl Conditioner for Identity {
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

    pub(super) fn count(&self) -> u64 {
        let (mut t, mut left) = (0, self.rows);
        while left > 0 {
            t += 1;
            left = left.saturating_sub(self.size_of(t));
        }
        t
    }
}

pub(super) struct Conditioned<'a, C> {
    problem: &'a dyn FiniteSum,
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
    block: Vec<usize>,
    t: u64,
    seen: u64,
    averager: Averager,
}

impl<'a, C: Conditioner> Conditioned<'a, C> {
    pub(super) fn new(
        problem: &'a dyn FiniteSum,
        x: Vec<f64>,
        blocks: Blocks,
        rows: RowSampler,
        conditioner: C,
        common: &Common,
    ) -> Result<Self> {
        Ok(Self {
            problem,
            terms: Terms::new(problem, rows),
            blocks,
            conditioner,
            penalty: Regulariser::of(problem),
            radius: None,
            safeguard: None,
            gradient: vec![0.0; x.len()],
            direction: vec![0.0; x.len()],
            block: Vec::new(),
            t: 0,
            seen: 0,
            averager: Averager::new(common, x.len())?,
            x,
        })
    }

    #[inline(always)]
    fn gather<S: Simd>(&mut self, simd: S, size: u64, control: &Control) -> Result<()> {
        let (width, scale) = (self.terms.width, (size as f64).recip());
        self.gradient.fill(0.0);
        self.block.clear();
        while (self.block.len() as u64) < size {
            for i in 0..self.terms.load(size - self.block.len() as u64)? {
                self.block.push(self.terms.index(i));
                let gradient = self.terms.gradient(simd, i, &self.x)?;
                add_gradient(simd, scale, gradient, width, &mut self.gradient);
            }
            if self.block.len().is_multiple_of(ROWS_PER_POLL) {
                control.poll()?;
            }
        }
        self.penalty.add_ridge_gradient(&self.x, &mut self.gradient);
        Ok(())
    }

    #[inline(always)]
    fn update<S: Simd>(&mut self, simd: S, control: &Control) -> Result<()> {
        self.t += 1;
        let nominal = self.blocks.size_of(self.t);
        let size = nominal.min(self.blocks.rows - self.seen);
        self.seen += size;
        self.gather(simd, size, control)?;
        let mut step = match self.blocks.step {
            BlockStep::Power(step) => step.at(simd, self.t) * (size as f64 / nominal as f64),
            BlockStep::Share(offset) => size as f64 / (self.seen as f64 + offset),
        };
        self.conditioner.apply(self.t, &self.gradient, &mut self.direction);
        if let Some(loss) = self.safeguard {
            let promised = step * dot(simd, &self.gradient, &self.direction);
            if promised > LARGE_GAIN * loss.abs() || self.t.is_power_of_two() {
                step = self.checked_step(step)?;
            }
        }
        let past = &|| self.averager.estimate(&self.x, |_| 0.0);
        self.conditioner.learn(self.t, &self.block, past, control)?;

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
        let loss = |x: &[f64]| {
            mean_loss(self.problem, &self.block, x).map(|loss| loss + self.penalty.ridge_value(x))
        };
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

impl<C: Conditioner> Method for Conditioned<'_, C> {
    fn advance(&mut self, count: u64, control: &Control) -> Result<Option<Status>> {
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
