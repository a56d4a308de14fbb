//! The sum of gradients that SCORS's adaptive probabilities follow.

use serde::{Deserialize, Serialize};

use super::resuming::Snapshot;
use super::terms::{Terms, entry};
use crate::control::Control;
use crate::design::Row;
use crate::encoding::Floats;
use crate::error::Result;
use crate::kernels::{Simd, dispatch};
use crate::memory::ensure_room;
use crate::model::FiniteSum;
use crate::sampling::{Generator, Purpose, generator, restored};

/// Each term's last gradient and their sum. For a linear model only the scores are stored.
pub(super) struct Memory {
    last: Vec<f64>,
    per_term: usize,
    pub sum: Vec<f64>,
    /// Where the sum was last largest, which seldom changes.
    pub top: usize,
    pub rng: Generator,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedMemory {
    last: Floats,
    sum: Floats,
}

impl Memory {
    /// The saved memory if it is of as many terms, and otherwise their gradients at the iterate.
    pub(super) fn new(
        problem: &dyn FiniteSum,
        seed: u64,
        saved: &mut Snapshot,
        control: &Control,
    ) -> Result<Self> {
        let (mut terms, n, x) = (Terms::in_order(problem)?, problem.n_samples(), &saved.x);
        let per_term = if terms.is_linear() { x.len() / terms.width } else { x.len() };
        let count = n as f64 * per_term as f64;
        ensure_room("the rows' last gradients", count, "use another direction")?;
        let new = || Ok(generator(seed, Purpose::Uniforms));
        let rng = saved.directions.take().map_or_else(new, restored)?;
        if let Some(kept) = saved.memory.take().filter(|kept| kept.last.0.len() == n * per_term) {
            let sum = kept.sum.of_len(x.len(), "the sum of gradients")?;
            return Ok(Self { last: kept.last.0, per_term, sum, top: 0, rng });
        }
        let (last, sum) = (vec![0.0; n * per_term], vec![0.0; x.len()]);
        let mut memory = Self { last, per_term, sum, top: 0, rng };
        let mut done = 0;
        while done < n {
            let loaded = terms.load((n - done) as u64)?;
            dispatch!(|simd| (0..loaded).try_for_each(
                #[inline(always)]
                |i| memory.replace(simd, &mut terms, i, x, 0).map(drop)
            ))?;
            done += loaded;
            control.poll()?;
        }
        Ok(memory)
    }

    pub(super) fn save(&self, saved: &mut Snapshot) {
        let (last, sum) = (Floats(self.last.clone()), Floats(self.sum.clone()));
        saved.memory = Some(SavedMemory { last, sum });
        saved.directions = Some(self.rng.clone());
    }

    /// Stores the gradient of loaded term `i` at `x`, and returns its coordinate `j`.
    #[inline(always)]
    pub(super) fn replace<S: Simd>(
        &mut self,
        simd: S,
        terms: &mut Terms,
        i: usize,
        x: &[f64],
        j: usize,
    ) -> Result<f64> {
        let last = &mut self.last[terms.index(i) * self.per_term..][..self.per_term];
        let (linear, width) = (terms.is_linear(), terms.width);
        let (scores, row) = terms.gradient(simd, i, x)?;
        if linear {
            for (c, (last, &score)) in last.iter_mut().zip(scores).enumerate() {
                row.add_to(
                    simd,
                    score - std::mem::replace(last, score),
                    &mut self.sum[c * width..],
                );
            }
        } else if let Row::Dense(gradient) = row {
            for ((sum, last), &g) in self.sum.iter_mut().zip(last).zip(gradient) {
                *sum += g - std::mem::replace(last, g);
            }
        }
        Ok(entry((scores, row), width, j))
    }
}
