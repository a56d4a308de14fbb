//! The steps within an epoch.
//!
//! A row of a linear model that would overshoot takes an implicit step, which uses the derivative
//! at the step's end. Any step is also cut to the radius within which the curvature is known.
//! Both cease as the steps fall, so neither changes the limit.

use rand::RngExt;

use super::Whitened;
use super::differences::{CHANGE, Oracle, most_terms};
use crate::error::Result;
use crate::kernels::vector::{axpy, dot, soft_threshold, weighted_dot};
use crate::kernels::{Simd, prefetch};
use crate::linalg::moved;
use crate::methods::stochastic::scors::Law;
use crate::methods::stochastic::terms::{Terms, entry};
use crate::model::directional;
use crate::optim::{Length, bracket};
use crate::sampling::{DirectionSampler, adaptive_coordinate, fraction, mix};

/// An implicit step is solved for until its derivative is right to this share of the first one.
const IMPLICIT_TOLERANCE: f64 = 0.1;
/// A sketched leverage is multiplied by this, since an implicit step is unstable if it is too low.
const SKETCH_MARGIN: f64 = 2.0;
/// Multiplying by L Lᵀ costs d², so SGD adds up d/2 gradients first, once their steps add up to
/// less than this, which makes the delay harmless.
const DELAYED_STEP: f64 = 1.0 / 32.0;
/// A derivative from values takes a difference over this share of the radius, but over no less
/// than the second share of x, which would otherwise round the difference away.
const DIFFERENCE: f64 = 1e-2;
const LEAST_DIFFERENCE: f64 = 1e-10;

pub(super) struct Scratch {
    /// A whitened direction and its image.
    z: Vec<f64>,
    v: Vec<f64>,
    /// For each output of a linear model: a row's product with x, the change of that product
    /// under the step, and its scores before and after.
    products: Vec<f64>,
    change: Vec<f64>,
    scores: Vec<f64>,
    trial: Vec<f64>,
    /// On sparse rows, the coordinates that the batch has touched, with repeats.
    touched: Vec<usize>,
}

impl Scratch {
    pub(super) fn new(dim: usize, outputs: usize) -> Self {
        let ([z, v], [products, change, scores, trial]) =
            ([0; 2].map(|_| vec![0.0; dim]), [0; 4].map(|_| vec![0.0; outputs]));
        Self { z, v, products, change, scores, trial, touched: Vec::new() }
    }

    /// Finds the products and the scores of loaded row `i`.
    #[inline(always)]
    fn evaluate<S: Simd>(&mut self, simd: S, terms: &Terms, i: usize, x: &[f64]) {
        let row = terms.row_and_fetch(i);
        for (c, (product, score)) in self.products.iter_mut().zip(&mut self.scores).enumerate() {
            *product = row.dot(simd, &x[c * terms.width..]);
            *score = *product;
        }
        terms.to_scores(simd, i, &mut self.scores);
    }

    #[inline(always)]
    fn slope(&self, scores: &[f64]) -> f64 {
        scores.iter().zip(&self.change).map(|(score, change)| score * change).sum()
    }

    /// The derivative along `change` after a step of `length` against it.
    #[inline(always)]
    fn slope_after<S: Simd>(&mut self, simd: S, terms: &Terms, i: usize, length: f64) -> f64 {
        for ((trial, product), change) in
            self.trial.iter_mut().zip(&self.products).zip(&self.change)
        {
            *trial = product - length * change;
        }
        terms.to_scores(simd, i, &mut self.trial);
        self.slope(&self.trial)
    }

    /// The share ρ of a step of `length` after which the derivative is ρ times what it was.
    #[inline(always)]
    fn implicit_share<S: Simd>(&mut self, simd: S, terms: &Terms, i: usize, length: f64) -> f64 {
        let slope = self.slope(&self.scores);
        if slope == 0.0
            || self.slope_after(simd, terms, i, length) / slope > 1.0 - IMPLICIT_TOLERANCE
        {
            return 1.0;
        }
        self.solve_for_share(terms, i, length, slope)
    }

    #[cold]
    fn solve_for_share(&mut self, terms: &Terms, i: usize, length: f64, slope: f64) -> f64 {
        let mut found = 0.0;
        let search = bracket(1.0, |share| {
            let left = self.slope_after(pulp::Scalar::new(), terms, i, share * length) / slope;
            // This guess is exact for a quadratic loss.
            let guess = Some(share / (1.0 + share - left));
            if left < share - IMPLICIT_TOLERANCE || left.is_nan() {
                return Ok(Length::Long(guess));
            }
            found = share;
            Ok(if left > share + IMPLICIT_TOLERANCE { Length::Short(guess) } else { Length::Right })
        });
        search.map_or(0.0, |()| found)
    }
}

impl Whitened<'_> {
    #[inline(always)]
    pub(super) fn steps<S: Simd>(&mut self, simd: S, count: u64) -> Result<()> {
        let size = self.batch_size as u64;
        let (mut left, mut in_batch, mut step) = (count * size, 0, 0.0);
        while left > 0 {
            for i in 0..self.terms.load(left)? {
                if in_batch == 0 {
                    step = self.step.at(simd, (self.n - self.epoch.start) * size + 1);
                }
                if let Some(next) = self.importance.rows.get(self.terms.upcoming()[i]) {
                    prefetch(next);
                }
                (left, in_batch) = (left - 1, in_batch + 1);
                if matches!(self.law, Law::Identity) {
                    let is_stiff = self.add_gradient(simd, i, step)?;
                    if in_batch < size {
                        continue;
                    }
                    self.finish_batch(simd, step, is_stiff);
                } else {
                    self.step_along_direction(simd, i, step)?;
                }
                (self.n, in_batch) = (self.n + 1, 0);
                if self.epoch.is_lazy() && self.averager.can_be_lazy() {
                    self.averager.count(simd, self.n, 1.0);
                } else if self.averager.is_on() {
                    self.averager.add(simd, self.n, 1.0, &self.x);
                }
            }
        }
        Ok(())
    }

    /// The weight that undoes the probability with which loaded row `i` was drawn, and its xᵀH⁻¹x.
    #[inline(always)]
    fn weight_and_variance(&self, i: usize) -> (f64, f64) {
        let [frequency, variance] = self.importance.rows[self.terms.index(i)];
        (if self.is_weighted { frequency.recip() } else { 1.0 }, variance)
    }

    /// Offers loaded term `i` to the next survey, given its squared derivative in a whitened
    /// direction.
    #[inline(always)]
    fn offer(&mut self, i: usize, square: f64) {
        let (term, usual) = (self.terms.index(i), (self.epoch.radius / CHANGE).powi(2));
        let uniform = fraction(mix(mix(self.common.seed, self.n), term as u64));
        self.epoch.sample.offer(term, usual + square, uniform, most_terms(self.x.len()));
    }

    /// Adds `step` times the gradient of loaded term `i` to those pending. Says if it was cut.
    #[inline(always)]
    fn add_gradient<S: Simd>(&mut self, simd: S, i: usize, step: f64) -> Result<bool> {
        if !self.terms.is_linear() {
            let (gradient, z) =
                (self.terms.gradient(simd, i, &self.x)?.1.values(), &mut self.scratch.z);
            axpy(simd, step, gradient, &mut self.epoch.pending);
            self.epoch.whitening.whiten(simd, gradient, z);
            let square = dot(simd, z, z) / z.len() as f64;
            self.offer(i, square);
            return Ok(false);
        }
        let width = self.terms.width;
        if self.epoch.is_lazy() {
            let known = self.scratch.touched.len();
            for first in (0..self.x.len()).step_by(width) {
                self.scratch.touched.extend(self.terms.row(i).entries().map(|(j, _)| first + j));
            }
            for at in known..self.scratch.touched.len() {
                self.settle(self.scratch.touched[at]);
            }
        }
        let (weight, variance) = self.weight_and_variance(i);
        let Self { scratch, terms, epoch, .. } = self;
        scratch.evaluate(simd, terms, i, &self.x);
        scratch.change.copy_from_slice(&scratch.scores);
        // If the rest of the batch pulls the same way, it moves this row's predictor too.
        let mut reach = SKETCH_MARGIN * weight * variance;
        if self.batch_size > 1 {
            reach +=
                (self.batch_size - 1) as f64 * epoch.largest_eigenvalue / self.importance.curvature;
        }
        let share = scratch.implicit_share(simd, terms, i, step * reach);
        for (c, score) in scratch.scores.iter().enumerate() {
            terms.row(i).add_to(
                simd,
                step * weight * share * score,
                &mut epoch.pending[c * width..],
            );
        }
        Ok(share < 1.0)
    }

    #[inline(always)]
    fn finish_batch<S: Simd>(&mut self, simd: S, step: f64, is_stiff: bool) {
        let Self { scratch: Scratch { z, v, touched, .. }, epoch, x, penalty, .. } = self;
        let size = self.batch_size as f64;
        if epoch.is_lazy() {
            for j in touched.drain(..) {
                let scale = epoch.whitening.scales()[j];
                let whitened = scale * std::mem::take(&mut epoch.pending[j]);
                x[j] -= scale * whitened;
                epoch.drift[j] += whitened;
                epoch.squares += whitened * whitened;
            }
            epoch.elapsed += step * size;
            return;
        }
        epoch.pending_step += step * size;
        let longest = DELAYED_STEP.min(step * 0.5 * x.len() as f64);
        let may_wait = epoch.whitening.is_full() && !is_stiff && self.n + 1 < epoch.end;
        if may_wait && epoch.pending_step + step * size <= longest {
            return;
        }
        let step = std::mem::take(&mut epoch.pending_step);
        if self.is_penalised {
            let ridge = x.iter().zip(&penalty.l2).map(|(x, l2)| step * l2 * x);
            epoch.pending.iter_mut().zip(ridge).for_each(|(pending, ridge)| *pending += ridge);
        }
        epoch.whitening.whiten(simd, &epoch.pending, z);
        epoch.pending.fill(0.0);
        let square = dot(simd, z, z);
        let share = if square > epoch.radius.powi(2) { epoch.radius / square.sqrt() } else { 1.0 };
        epoch.whitening.apply(simd, z, v);
        axpy(simd, -share, v, x);
        axpy(simd, share, z, &mut epoch.drift);
        epoch.squares += share * share * square;
        for (j, scale) in epoch.whitening.scales().iter().enumerate() {
            if penalty.l1[j] > 0.0 {
                let before = x[j];
                x[j] = soft_threshold(before, share * step * scale * scale * penalty.l1[j]);
                epoch.drift[j] += (before - x[j]) / scale;
                if let Some((intercept, multiple)) = epoch.whitening.coupling(j) {
                    x[intercept] += multiple * (x[j] - before);
                }
            }
        }
    }

    #[inline(always)]
    fn step_along_direction<S: Simd>(&mut self, simd: S, i: usize, step: f64) -> Result<()> {
        let Self { epoch, terms, scratch, .. } = self;
        // The direction is √factor times L eⱼ, or times L z.
        let (coordinate, factor) = match &mut self.law {
            Law::Identity => return Ok(()),
            Law::Fixed(DirectionSampler { coordinates: Some(coordinates), rng, .. }) => {
                let (j, inverse_probability) = coordinates.draw(rng);
                (Some(j), inverse_probability)
            }
            Law::Fixed(sampler) => (None, sampler.draw_dense(simd, &mut scratch.z)),
            Law::Adaptive(memory) => {
                // Whitening the sum costs d², so the probabilities change once in d steps.
                if (self.n - epoch.start).is_multiple_of(self.x.len() as u64) {
                    epoch.whitening.whiten(simd, &memory.sum, &mut epoch.guide);
                }
                let uniform = memory.rng.random();
                let (j, inverse) =
                    adaptive_coordinate(simd, &epoch.guide, &mut memory.top, uniform);
                memory.replace(simd, terms, i, &self.x, j)?;
                (Some(j), inverse)
            }
        };
        let step = step * factor;
        if let (true, Some(j)) = (epoch.is_lazy(), coordinate) {
            self.step_on_sparse_row(simd, i, j, step);
            return Ok(());
        }

        let weight = if self.terms.is_linear() { self.weight_and_variance(i).0 } else { 1.0 };
        let Self { epoch, terms, scratch, x, .. } = self;
        let mut buffer = std::mem::take(&mut scratch.v);
        let (v, square) = match coordinate {
            Some(j) => (epoch.whitening.column(j, &mut buffer), 1.0),
            None => {
                epoch.whitening.apply(simd, &scratch.z, &mut buffer);
                (&buffer[..], dot(simd, &scratch.z, &scratch.z))
            }
        };
        let mut length = step
            * match epoch.oracle {
                None => {
                    scratch.evaluate(simd, terms, i, x);
                    for (c, change) in scratch.change.iter_mut().enumerate() {
                        *change = terms.row(i).dot(simd, &v[c * terms.width..]);
                    }
                    let derivative = weight * scratch.slope(&scratch.scores);
                    derivative * scratch.implicit_share(simd, terms, i, step * derivative)
                }
                Some(Oracle::Value) => {
                    let relative =
                        x.iter().zip(v).map(|(x, v)| (x / v).abs()).fold(f64::INFINITY, f64::min);
                    let h = (DIFFERENCE * epoch.radius / square.sqrt())
                        .max(LEAST_DIFFERENCE * relative);
                    let value = |h| self.problem.term_value(&moved(x, h, v), terms.index(i));
                    (value(h)? - value(-h)?) / (2.0 * h)
                }
                Some(_) => directional(self.problem, x, terms.index(i), v)?,
            };
        let derivative = length / step;
        if self.is_penalised {
            length += step * weighted_dot(simd, x, &self.penalty.l2, v);
        }
        if length * length * square > epoch.radius * epoch.radius {
            length = (epoch.radius / square.sqrt()).copysign(length);
        }
        axpy(simd, -length, v, x);
        match coordinate {
            Some(j) => epoch.drift[j] += length,
            None => axpy(simd, length, &scratch.z, &mut epoch.drift),
        }
        epoch.squares += length * length * square;
        scratch.v = buffer;
        if epoch.oracle.is_some() {
            self.offer(i, derivative * derivative / square);
        }
        Ok(())
    }

    #[inline(always)]
    fn step_on_sparse_row<S: Simd>(&mut self, simd: S, i: usize, j: usize, step: f64) {
        self.settle(j);
        let (weight, scale) = (self.weight_and_variance(i).0, self.epoch.whitening.scales()[j]);
        let Self { epoch, terms, scratch, x, .. } = self;
        let mut length = step * scale * self.penalty.l2[j] * x[j];
        let value = entry((&[1.0], terms.row_and_fetch(i)), terms.width, j % terms.width);
        if value != 0.0 {
            scratch.evaluate(simd, terms, i, x);
            scratch.change.fill(0.0);
            scratch.change[j / terms.width] = scale * value;
            let explicit = step * weight * scratch.slope(&scratch.scores);
            length += explicit * scratch.implicit_share(simd, terms, i, explicit);
        }
        x[j] -= scale * length;
        epoch.drift[j] += length;
        epoch.squares += length * length;
    }

    /// On sparse rows: coordinate `j` after the penalty of the steps that it has missed, in one
    /// proximal step, and its weighted sum over those steps.
    #[inline(always)]
    pub(super) fn current(&self, j: usize) -> (f64, f64) {
        let (epoch, before) = (&self.epoch, self.x[j]);
        let mut x = before;
        if self.is_penalised {
            let step =
                (epoch.elapsed - epoch.penalised_until[j]) * epoch.whitening.scales()[j].powi(2);
            x = soft_threshold(x, step * self.penalty.l1[j]) / (1.0 + step * self.penalty.l2[j]);
        }
        let is_lazy = self.averager.can_be_lazy();
        let weight = if is_lazy { self.averager.total() - epoch.averaged_until[j] } else { 0.0 };
        (x, weight * 0.5 * (before + x))
    }

    #[inline(always)]
    fn settle(&mut self, j: usize) {
        if !self.is_penalised && !self.averager.is_on() {
            return;
        }
        let ((x, missed), epoch) = (self.current(j), &mut self.epoch);
        epoch.drift[j] += (std::mem::replace(&mut self.x[j], x) - x) / epoch.whitening.scales()[j];
        (epoch.penalised_until[j], epoch.averaged_until[j]) =
            (epoch.elapsed, self.averager.total());
        self.averager.sum.get_mut(j).into_iter().for_each(|sum| *sum += missed);
    }

    pub(super) fn settle_all(&mut self) {
        (0..self.epoch.penalised_until.len()).for_each(|j| self.settle(j));
        self.epoch.penalised_until.fill(self.epoch.elapsed);
    }
}
