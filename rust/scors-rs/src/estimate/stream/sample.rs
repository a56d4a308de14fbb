//! The rows that a stream keeps.

use std::borrow::Cow;

use crate::design::{Buffer, Dataset, Levels};
use crate::error::Result;
use crate::linalg::select;

/// Before any sparse row is seen, it is taken to have at most this many values.
const GUESSED_ROW_LENGTH: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sample {
    pub rows: Buffer,
    pub marks: Marks,
    /// For each factor, the levels in any row so far. A row with a new level is always kept.
    pub levels: Vec<usize>,
}

/// What is known of each kept row.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Marks {
    /// The weight of dropped rows that it stands for: u = w (1/π − 1), for a row of weight w that
    /// had the chance π to be here. A row with u = 0 is *whole*, and the next two mean nothing for
    /// it.
    pub stands_for: Vec<f64>,
    /// Row after row, the linear predictors η₀ about which it would have been expanded.
    pub origins: Vec<f64>,
    /// The pool that it would have joined.
    pub pools: Vec<u32>,
}

impl Marks {
    /// Those of some rows.
    pub(super) fn select(&self, rows: &[usize]) -> Self {
        let outputs = self.origins.len() / self.pools.len().max(1);
        Self {
            stands_for: select(&self.stands_for, rows),
            origins: rows
                .iter()
                .flat_map(|i| &self.origins[i * outputs..][..outputs])
                .copied()
                .collect(),
            pools: rows.iter().map(|&i| self.pools[i]).collect(),
        }
    }
}

impl Sample {
    pub(super) fn like(rows: &Buffer) -> Self {
        Self { rows: rows.like(), marks: Marks::default(), levels: vec![0; rows.factors.len()] }
    }

    /// No rows, and the same levels.
    pub(super) fn emptied(&self) -> Self {
        Self { levels: self.levels.clone(), ..Self::like(&self.rows) }
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    fn outputs(&self) -> usize {
        self.rows.shape().1
    }

    /// The rows that stand for others.
    pub(super) fn sampled(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.len()).filter(|&i| self.marks.stands_for[i] > 0.0)
    }

    /// Stored values in an average row.
    pub(super) fn row_length(&self) -> usize {
        match (self.rows.is_sparse(), self.len()) {
            (false, _) => self.rows.shape().0,
            (true, 0) => self.rows.shape().0.min(GUESSED_ROW_LENGTH),
            (true, len) => self.rows.cells().div_ceil(len),
        }
    }

    /// What an average row adds to the saved state.
    pub(super) fn row_bytes(&self) -> f64 {
        let value = if self.rows.is_sparse() { 12 } else { 8 };
        (value * self.row_length()
            + 4 * self.levels.len()
            + 8 * self.rows.ways()
            + 16 * self.outputs()
            + 32) as f64
    }

    /// Appends rows of `data`, whole.
    pub(super) fn extend(
        &mut self,
        data: &Dataset,
        rows: impl IntoIterator<Item = usize>,
    ) -> Result<()> {
        let before = self.len();
        self.rows.extend(data, rows)?;
        self.rows.count_levels(before, &mut self.levels);
        self.resize(self.len());
        Ok(())
    }

    /// Appends rows of `data`, for which these are the `marks`.
    pub(super) fn extend_marked(
        &mut self,
        data: &Dataset,
        rows: impl Iterator<Item = usize>,
        marks: Marks,
    ) -> Result<()> {
        let (before, outputs) = (self.len(), self.outputs());
        self.extend(data, rows)?;
        self.marks.stands_for[before..].copy_from_slice(&marks.stands_for);
        self.marks.origins[before * outputs..].copy_from_slice(&marks.origins);
        self.marks.pools[before..].copy_from_slice(&marks.pools);
        Ok(())
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.rows.truncate(len);
        self.resize(len);
    }

    fn resize(&mut self, len: usize) {
        self.marks.stands_for.resize(len, 0.0);
        self.marks.origins.resize(len * self.rows.shape().1, 0.0);
        self.marks.pools.resize(len, 0);
    }

    /// The levels so far, each factor with level 0 for its base. Which level comes first in order
    /// is known only chunk by chunk, and so must not change the state.
    pub(super) fn working_levels(&self) -> Vec<Levels> {
        self.levels.iter().map(|&count| Levels { count, first: 0, is_absorbed: false }).collect()
    }
}

/// The same rows with other weights.
pub(super) fn reweighted<'a>(data: &Dataset<'a>, weights: Vec<f64>) -> Dataset<'a> {
    Dataset { weights: Some(Cow::Owned(weights)), ..data.clone() }
}
