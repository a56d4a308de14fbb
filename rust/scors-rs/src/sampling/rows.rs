//! The order in which terms are visited.

use ndarray::Array1;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::{Generator, Purpose, ensure_room_for_draws, generator};
use crate::error::{Result, ensure};
use crate::memory::ensure_room;

/// How a stochastic solver picks its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RowOrder {
    /// Uniformly and with replacement, as the limit theorems assume.
    #[default]
    Replacement,
    /// A fresh permutation for each pass.
    Shuffled,
    /// First to last, again and again.
    Sequential,
}

pub(crate) struct RowSampler {
    n: usize,
    order: RowOrder,
    rng: Generator,
    permutation: Vec<usize>,
    at: usize,
}

impl RowSampler {
    pub(crate) fn new(n: usize, order: RowOrder, seed: u64) -> Result<Self> {
        ensure!(n > 0, "n_samples", "must be at least 1, got 0");
        let mut permutation = Vec::new();
        if order == RowOrder::Shuffled {
            ensure_room("the permutation", n as f64, "draw rows with replacement")?;
            permutation.extend(0..n);
        }
        let mut rng = generator(seed, Purpose::Rows);
        permutation.shuffle(&mut rng);
        Ok(Self { n, order, rng, permutation, at: 0 })
    }

    /// The rows of the pass that a new sampler without replacement is about to make.
    pub(crate) fn first_pass(&self) -> impl ExactSizeIterator<Item = usize> {
        (0..self.n).map(|at| self.permutation.get(at).copied().unwrap_or(at))
    }

    #[inline(always)]
    pub(crate) fn draw(&mut self) -> usize {
        if self.order == RowOrder::Replacement {
            return self.rng.random_range(0..self.n as u64) as usize;
        }
        if self.at == self.n {
            self.permutation.shuffle(&mut self.rng);
            self.at = 0;
        }
        self.at += 1;
        self.permutation.get(self.at - 1).copied().unwrap_or(self.at - 1)
    }
}

/// The first `count` rows, out of `n_samples`, that a solver with this order and seed visits.
pub fn draw_rows(
    n_samples: usize,
    count: usize,
    order: RowOrder,
    seed: u64,
) -> Result<Array1<usize>> {
    ensure_room_for_draws(count as f64)?;
    let mut sampler = RowSampler::new(n_samples, order, seed)?;
    Ok((0..count).map(|_| sampler.draw()).collect())
}
