//! A solver's window on a few terms of an objective.
//!
//! Every gradient is given as `scores ⊗ row`. For a linear model those are the loss's derivatives
//! and the row of `X`, so no gradient is built and a sparse term costs O(non-zeros). For any other
//! objective they are 1 and the gradient itself.

use std::ops::Range;

use super::Common;
use super::resuming::Snapshot;
use crate::control::Control;
use crate::design::{Row, Tile};
use crate::error::Result;
use crate::kernels::{Simd, prefetch};
use crate::model::{FiniteSum, Glm, Query, Rows, Structure, directional, summarise};
use crate::sampling::{RowOrder, RowSampler};

/// Terms loaded at once. Draws do not depend on x, so the next window is drawn in advance, and
/// each step fetches one of its rows while it computes.
pub(super) const WINDOW: usize = 16;

pub(super) struct Terms<'a> {
    problem: &'a dyn FiniteSum,
    linear: Option<(&'a Glm<'a>, Tile<'a>)>,
    /// All of `X`, if its rows can serve as they are stored, so that the tile is not needed.
    whole: Option<&'a [f64]>,
    pub sampler: RowSampler,
    /// Terms that are drawn but not yet loaded.
    queue: Vec<usize>,
    runs: Vec<Range<usize>>,
    scores: Vec<f64>,
    gradient: Vec<f64>,
    /// The length of a row, and of the block of parameters that each score belongs to.
    pub width: usize,
}

impl<'a> Terms<'a> {
    pub(super) fn new(problem: &'a dyn FiniteSum, sampler: RowSampler) -> Self {
        let (linear, width) = match problem.structure() {
            Structure::Linear(glm) => {
                let tile = Tile::new(&glm.data.x, &glm.model.standardisation).without_prefetching();
                (Some((glm, tile)), glm.model.standardisation.width())
            }
            _ => (None, problem.dim()),
        };
        let gradient = vec![0.0; if linear.is_some() { 0 } else { width }];
        let scores = vec![1.0; problem.dim() / width];
        let plain =
            linear.as_ref().map(|(glm, _)| *glm).filter(|glm| !glm.model.standardisation.intercept);
        let (whole, (queue, runs)) =
            (plain.and_then(|glm| glm.data.x.row_major()), Default::default());
        Self { problem, linear, whole, sampler, queue, runs, scores, gradient, width }
    }

    /// The terms that a run draws, from where it has come to.
    pub(super) fn drawn(
        problem: &'a dyn FiniteSum,
        common: &Common,
        saved: &mut Snapshot,
    ) -> Result<Self> {
        let (sampler, queue) = match saved.rows.take() {
            Some(rows) => RowSampler::restore(rows, problem.n_samples(), common.order)?,
            None => (RowSampler::new(problem.n_samples(), common.order, common.seed)?, Vec::new()),
        };
        Ok(Self { queue, ..Self::new(problem, sampler) })
    }

    pub(super) fn save(&self, saved: &mut Snapshot) {
        saved.rows = Some(self.sampler.save(&self.queue));
    }

    /// Forgets the terms that were drawn ahead, for when their probabilities change.
    pub(super) fn discard_drawn(&mut self) {
        self.queue.clear();
    }

    /// The terms that are drawn but not yet loaded, next first.
    #[inline(always)]
    pub(super) fn upcoming(&self) -> &[usize] {
        &self.queue
    }

    pub(super) fn in_order(problem: &'a dyn FiniteSum) -> Result<Self> {
        RowSampler::new(problem.n_samples(), RowOrder::Sequential, 0)
            .map(|rows| Self::new(problem, rows))
    }

    pub(super) fn is_linear(&self) -> bool {
        self.linear.is_some()
    }

    /// Numbers that one term touches.
    pub(super) fn cells(&self) -> usize {
        let stored = self.linear.as_ref().map(|(glm, _)| glm.data.x.row_length());
        stored.unwrap_or(4 * self.width) * self.scores.len()
    }

    /// Loads the next terms, at most `wanted`, and returns how many.
    #[inline(always)]
    pub(super) fn load(&mut self, wanted: u64) -> Result<usize> {
        let room = self.linear.as_ref().map_or(WINDOW, |(_, tile)| tile.capacity().min(WINDOW));
        let count = wanted.min(room as u64) as usize;
        while self.queue.len() < WINDOW + count {
            self.queue.push(self.sampler.draw());
        }
        self.runs.clear();
        self.runs.extend(self.queue.drain(..count).map(|k| k..k + 1));
        if let (Some((glm, tile)), None) = (&mut self.linear, self.whole) {
            tile.load(&glm.data.x, &glm.model.standardisation, &self.runs)?;
        }
        Ok(self.runs.len())
    }

    /// The objective's own index of loaded term `i`.
    #[inline(always)]
    pub(super) fn index(&self, i: usize) -> usize {
        self.runs[i].start
    }

    /// The row of term `i`: for a linear model at any time, otherwise after [`Terms::gradient`].
    #[inline(always)]
    pub(super) fn row(&self, i: usize) -> Row<'_> {
        match (self.whole, &self.linear) {
            (Some(whole), _) => Row::Dense(&whole[self.index(i) * self.width..][..self.width]),
            (None, Some((_, tile))) => tile.row(i),
            (None, None) => Row::Dense(&self.gradient),
        }
    }

    /// [`Terms::row`] of a linear model, which also asks for a row of the next window.
    #[inline(always)]
    pub(super) fn row_and_fetch(&self, i: usize) -> Row<'_> {
        if let (Some((glm, _)), next) = (&self.linear, self.queue[i]) {
            prefetch(&glm.data.y[next..=next]);
            match self.whole {
                Some(whole) => prefetch(&whole[next * self.width..][..self.width]),
                None => glm.data.x.extent(next..next + 1).fetch(),
            }
        }
        self.row(i)
    }

    /// Replaces the products of row `i` with the parameters by the term's scores.
    #[inline(always)]
    pub(super) fn to_scores<S: Simd>(&self, simd: S, i: usize, products: &mut [f64]) {
        let (Some((glm, _)), k) = (&self.linear, self.index(i)) else { return };
        let (weight, outputs) = (glm.term_weight(k), products.len());
        if glm.data.offset.is_some() {
            (0..outputs).for_each(|c| products[c] += glm.data.offset_at(k, c, outputs));
        }
        glm.model.family.scores(simd, products, glm.data.y[k]);
        if weight != 1.0 {
            products.iter_mut().for_each(|r| *r = if weight == 0.0 { 0.0 } else { weight * *r });
        }
    }

    /// The score of term `i` of a linear model with one output, given its row's product with x.
    #[inline(always)]
    pub(super) fn score<S: Simd>(&self, simd: S, i: usize, product: f64) -> f64 {
        let mut scores = [product];
        self.to_scores(simd, i, &mut scores);
        scores[0]
    }

    #[inline(always)]
    pub(super) fn gradient<S: Simd>(
        &mut self,
        simd: S,
        i: usize,
        x: &[f64],
    ) -> Result<(&[f64], Row<'_>)> {
        if !self.is_linear() {
            self.problem.term_gradient(x, self.index(i), &mut self.gradient)?;
            return Ok((&self.scores, Row::Dense(&self.gradient)));
        }
        let row = self.row_and_fetch(i);
        if self.scores.len() == 1 {
            self.scores[0] = self.score(simd, i, row.dot(simd, x));
            return Ok((&self.scores, self.row(i)));
        }
        let (mut scores, row) = (std::mem::take(&mut self.scores), self.row(i));
        for (c, product) in scores.iter_mut().enumerate() {
            *product = row.dot(simd, &x[c * self.width..]);
        }
        self.to_scores(simd, i, &mut scores);
        self.scores = scores;
        Ok((&self.scores, self.row(i)))
    }

    /// v·∇f, for which an objective that is not linear never forms its gradient if it can help it.
    #[inline(always)]
    pub(super) fn directional<S: Simd>(
        &mut self,
        simd: S,
        i: usize,
        x: &[f64],
        v: &[f64],
    ) -> Result<f64> {
        if !self.is_linear() {
            return directional(self.problem, x, self.index(i), v);
        }
        let width = self.width;
        let (scores, row) = self.gradient(simd, i, x)?;
        let mut sum = 0.0;
        for (c, score) in scores.iter().enumerate() {
            sum += score * row.dot(simd, &v[c * width..]);
        }
        Ok(sum)
    }

    /// ∂f/∂xⱼ.
    #[inline(always)]
    pub(super) fn partial<S: Simd>(
        &mut self,
        simd: S,
        i: usize,
        x: &[f64],
        j: usize,
    ) -> Result<f64> {
        if self.is_linear() {
            let width = self.width;
            return self.gradient(simd, i, x).map(|gradient| entry(gradient, width, j));
        }
        self.gradient.fill(0.0);
        self.gradient[j] = 1.0;
        directional(self.problem, x, self.index(i), &self.gradient)
    }
}

/// Coordinate `j` of `scores ⊗ row`.
#[inline(always)]
pub(super) fn entry((scores, row): (&[f64], Row), width: usize, j: usize) -> f64 {
    let (block, j) = if j < width { (0, j) } else { (j / width, j % width) };
    scores[block]
        * match row {
            Row::Dense(values) => values[j],
            Row::Sparse(indices, values) => {
                indices.binary_search(&(j as u32)).map_or(0.0, |at| values[at])
            }
        }
}

/// `sum += scale * scores ⊗ row`.
#[inline(always)]
pub(super) fn add_gradient<S: Simd>(
    simd: S,
    scale: f64,
    (scores, row): (&[f64], Row),
    width: usize,
    sum: &mut [f64],
) {
    for (c, score) in scores.iter().enumerate() {
        row.add_to(simd, scale * score, &mut sum[c * width..]);
    }
}

/// The sum of these terms at `x`. For a linear model it is the deviance, whose least is zero.
pub(super) fn total_loss(problem: &dyn FiniteSum, terms: &[usize], x: &[f64]) -> Result<f64> {
    let Structure::Linear(glm) = problem.structure() else {
        return terms.iter().map(|&k| problem.term_value(x, k)).sum();
    };
    let runs: Vec<_> = terms.iter().map(|&k| k..k + 1).collect();
    let (query, control) = (Query::at(x), Control::new(1));
    let summary = summarise(&glm.model, &glm.data, Rows::Runs(&runs), &query, &control)?;
    Ok(summary.totals.deviance * glm.data.len() as f64 / glm.total_weight)
}
