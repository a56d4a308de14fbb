//! The order in which terms are visited.

use ndarray::Array1;
use rand::RngExt;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::{Generator, Purpose, ensure_room_for_draws, generator, restored};
use crate::encoding::{packed, require};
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
    /// If not empty, a draw with replacement is one of these, in which a row may come many times.
    pub tickets: Vec<usize>,
}

/// A sampler as it is saved, with the rows that were drawn from it but not yet used.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedRows {
    n_samples: usize,
    generator: Generator,
    #[serde(with = "packed")]
    permutation: Vec<u64>,
    at: usize,
    ahead: Vec<usize>,
}

impl RowSampler {
    pub(crate) fn new(n: usize, order: RowOrder, seed: u64) -> Result<Self> {
        ensure!(n > 0, "n_samples", "must be at least 1, got 0");
        Self::drawing_from(generator(seed, Purpose::Rows), n, order)
    }

    fn drawing_from(mut rng: Generator, n: usize, order: RowOrder) -> Result<Self> {
        let mut permutation = Vec::new();
        if order == RowOrder::Shuffled {
            ensure_room("the permutation", n as f64, "draw rows with replacement")?;
            permutation.extend(0..n);
        }
        permutation.shuffle(&mut rng);
        Ok(Self { n, order, rng, permutation, at: 0, tickets: Vec::new() })
    }

    pub(crate) fn save(&self, ahead: &[usize]) -> SavedRows {
        SavedRows {
            n_samples: self.n,
            generator: self.rng.clone(),
            permutation: self.permutation.iter().map(|&k| k as u64).collect(),
            at: self.at,
            ahead: ahead.to_vec(),
        }
    }

    /// The sampler and the rows drawn ahead. Another number of rows starts a new pass.
    pub(crate) fn restore(
        saved: SavedRows,
        n: usize,
        order: RowOrder,
    ) -> Result<(Self, Vec<usize>)> {
        let SavedRows { n_samples, generator, permutation, at, ahead } = saved;
        let rng = restored(generator)?;
        if n_samples != n {
            return Ok((Self::drawing_from(rng, n, order)?, Vec::new()));
        }
        let permutation: Vec<usize> = permutation.into_iter().map(|k| k as usize).collect();
        let is_valid = permutation.len() == if order == RowOrder::Shuffled { n } else { 0 }
            && at <= n
            && permutation.iter().chain(&ahead).all(|&k| k < n);
        require(is_valid, "a row out of range")?;
        Ok((Self { n, order, rng, permutation, at, tickets: Vec::new() }, ahead))
    }

    /// The rows of the pass that a new sampler without replacement is about to make.
    pub(crate) fn first_pass(&self) -> impl ExactSizeIterator<Item = usize> {
        (0..self.n).map(|at| self.permutation.get(at).copied().unwrap_or(at))
    }

    #[inline(always)]
    pub(crate) fn draw(&mut self) -> usize {
        if self.order == RowOrder::Replacement {
            let count = if self.tickets.is_empty() { self.n } else { self.tickets.len() };
            let at = self.rng.random_range(0..count as u64) as usize;
            return self.tickets.get(at).copied().unwrap_or(at);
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
