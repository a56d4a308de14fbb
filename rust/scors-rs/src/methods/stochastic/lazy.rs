//! SGD on sparse rows in O(non-zeros) a step, with penalties and averaging.
//!
//! A coordinate that no row touches follows x ← soft((1 − γₜ l2) x, γₜ l1). With Pₜ = Π(1 − γ l2)
//! and Cₜ = Σ γ l1 / P, that is xₜ = Pₜ soft(xₛ/Pₛ, Cₜ − Cₛ), and its weighted sum over any span
//! of steps is a difference of running sums. So a coordinate is brought up to date when needed.

use super::averaging::Averager;
use super::resuming::{Resumable, Snapshot};
use super::terms::Terms;
use super::{Common, PowerStep};
use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::soft_threshold;
use crate::kernels::{Simd, dispatch};
use crate::model::{FiniteSum, Penalty};
use crate::optim::{Method, OVERHEAD_CELLS, Status, stride_for};

/// The history restarts when P falls below this, since differences of its sums would lose digits.
const LEAST_SHRINK: f64 = 1e-3;

/// Running values since the history began; w is the average's weight.
#[derive(Clone, Copy)]
struct Mark {
    /// P.
    shrink: f64,
    /// C.
    threshold: f64,
    /// Σ w, Σ wP and Σ wPC.
    sums: [f64; 3],
}

const FIRST_MARK: Mark = Mark { shrink: 1.0, threshold: 0.0, sums: [0.0; 3] };

/// The iterate, with each coordinate as of some mark. The average's sum is as of the same mark.
struct Iterate {
    x: Vec<f64>,
    as_of: Vec<u32>,
    penalised: Vec<bool>,
    history: Vec<Mark>,
}

impl Iterate {
    /// Coordinate `j` now, and its weighted sum over the steps that it has missed.
    #[inline(always)]
    fn current(&self, j: usize) -> (f64, f64) {
        let missed = &self.history[self.as_of[j] as usize..];
        let (then, now, x) = (missed[0], missed[missed.len() - 1], self.x[j]);
        if !self.penalised[j] || missed.len() == 1 || x == 0.0 {
            return (x, x * (now.sums[0] - then.sums[0]));
        }
        // The value of C at which the coordinate becomes zero.
        let extent = x.abs() / then.shrink + then.threshold;
        let (value, last) = if now.threshold < extent || extent.is_nan() {
            (now.shrink * (extent - now.threshold), now)
        } else {
            (0.0, missed[missed.partition_point(|mark| mark.threshold < extent).max(1) - 1])
        };
        let sum = extent * (last.sums[1] - then.sums[1]) - (last.sums[2] - then.sums[2]);
        (x.signum() * value, x.signum() * sum)
    }

    #[inline(always)]
    fn catch_up(&mut self, j: usize, averager: &mut Averager) {
        let (value, missed) = self.current(j);
        self.x[j] = value;
        self.as_of[j] = (self.history.len() - 1) as u32;
        averager.sum.get_mut(j).into_iter().for_each(|sum| *sum += missed);
    }

    fn restart(&mut self, averager: &mut Averager) {
        (0..self.x.len()).for_each(|j| self.catch_up(j, averager));
        self.as_of.fill(0);
        self.history.truncate(1);
    }
}

pub(super) struct Lazy<'a> {
    terms: Terms<'a>,
    step: PowerStep,
    batch_size: usize,
    penalty: Penalty,
    iterate: Iterate,
    /// The batch's gradient, and the coordinates where it may not be zero, with repeats.
    gradient: Vec<f64>,
    touched: Vec<usize>,
    n: u64,
    averager: Averager,
}

impl<'a> Lazy<'a> {
    pub(super) fn new(
        problem: &'a dyn FiniteSum,
        step: PowerStep,
        batch_size: usize,
        common: &Common,
        saved: &mut Snapshot,
    ) -> Result<Self> {
        let (x, dim) = (saved.x.clone(), saved.x.len());
        let penalised = (0..dim).map(|j| problem.is_penalised(j)).collect();
        Ok(Self {
            terms: Terms::drawn(problem, common, saved)?,
            step,
            batch_size,
            penalty: problem.penalty(),
            iterate: Iterate { x, as_of: vec![0; dim], penalised, history: vec![FIRST_MARK] },
            gradient: vec![0.0; dim],
            touched: Vec::new(),
            n: saved.n_iter,
            averager: Averager::new(common, saved)?,
        })
    }

    #[inline(always)]
    fn steps<S: Simd>(&mut self, simd: S, count: u64) -> Result<()> {
        let (mut left, mut in_batch) = (count * self.batch_size as u64, 0);
        let width = self.terms.width;
        while left > 0 {
            for i in 0..self.terms.load(left)? {
                for block in (0..self.gradient.len()).step_by(width) {
                    for (j, _) in self.terms.row(i).entries() {
                        self.iterate.catch_up(block + j, &mut self.averager);
                        self.touched.push(block + j);
                    }
                }
                let gradient = self.terms.gradient(simd, i, &self.iterate.x)?;
                super::terms::add_gradient(simd, 1.0, gradient, width, &mut self.gradient);
                (left, in_batch) = (left - 1, in_batch + 1);
                if in_batch == self.batch_size {
                    in_batch = 0;
                    self.update(simd);
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn update<S: Simd>(&mut self, simd: S) {
        let Self { iterate, averager, .. } = self;
        self.n += 1;
        let step = self.step.at(simd, self.n);
        let (factor, threshold) = (1.0 - step * self.penalty.l2, step * self.penalty.l1);
        let mut last = iterate.history[iterate.history.len() - 1];
        // A restart costs O(d), so one in d steps is free. The step that causes one is eager.
        let eager = last.shrink * factor < LEAST_SHRINK
            || iterate.history.len() > iterate.x.len() + OVERHEAD_CELLS;
        if eager {
            iterate.restart(averager);
            self.touched.clear();
            self.touched.extend(0..iterate.x.len());
        }
        let weight = averager.count(simd, self.n, 1.0);
        last.shrink *= factor;
        last.threshold += threshold / last.shrink;
        let terms = [1.0, last.shrink, last.shrink * last.threshold];
        last.sums = [0, 1, 2].map(|i| last.sums[i] + weight * terms[i]);
        iterate.history.push(last);

        let now = (iterate.history.len() - 1) as u32;
        for j in self.touched.drain(..) {
            if std::mem::replace(&mut iterate.as_of[j], now) == now {
                continue;
            }
            let change = step / self.batch_size as f64 * std::mem::take(&mut self.gradient[j]);
            let x = &mut iterate.x[j];
            *x = match iterate.penalised[j] {
                true => soft_threshold(factor * *x - change, threshold),
                false => *x - change,
            };
            averager.sum.get_mut(j).into_iter().for_each(|sum| *sum += weight * *x);
        }
        if eager {
            iterate.as_of.fill(0);
            iterate.history.truncate(1);
        }
    }
}

impl Method for Lazy<'_> {
    fn advance(&mut self, count: u64, _: &Control) -> Result<Option<Status>> {
        dispatch!(|simd| self.steps(simd, count)).map(|()| None)
    }

    fn stride(&self) -> u64 {
        let (cells, dim) = (4 * self.terms.cells() * self.batch_size + 1, self.gradient.len());
        let decay = self.step.at(pulp::Scalar::new(), self.n + 1) * self.penalty.l2;
        let cells = cells + (decay.min(1.0) * dim as f64) as usize;
        stride_for(cells).max((4 * dim / cells) as u64)
    }

    fn estimate(&self) -> Vec<f64> {
        let (x, missed): (Vec<f64>, Vec<f64>) =
            (0..self.gradient.len()).map(|j| self.iterate.current(j)).unzip();
        self.averager.estimate(&x, |j| missed[j])
    }
}

impl Resumable for Lazy<'_> {
    fn save(&mut self, saved: &mut Snapshot) {
        self.iterate.restart(&mut self.averager);
        (saved.n_iter, saved.x) = (self.n, self.iterate.x.clone());
        self.averager.save(saved);
        self.terms.save(saved);
    }
}
