//! How much each row matters, and the random choice of those that stay.

use crate::kernels::dispatch;
use crate::kernels::vector::{axpy, total};
use crate::model::{Evaluated, Family, curvature};
use crate::sampling::{fraction, mix};

/// A row's size is a sum of its measures, each scaled to get this share of the sample.
const SHARES: [f64; MEASURES] = [0.15, 0.35, 0.15, 0.35];
/// Systematic sampling starts afresh after this many rows, so that periodic data cannot fall into
/// step with it.
const RUN: usize = 128;

pub(super) const MEASURES: usize = 4;

/// With leverage ℓ = xᵀH⁻¹x, score s and curvature a, for each row of weight w:
/// 1, which keeps the sample representative wherever the estimate may move;
/// aℓ, its share in the curvature of its own direction;
/// ws²ℓ, Cook's distance, which keeps the few events of a rare level;
/// √ℓ, how far its linear predictor may move, even if it is now fitted perfectly.
#[derive(Default)]
pub(super) struct Measures {
    /// One after another, each for every row.
    values: Vec<f64>,
    curvatures: Vec<f64>,
}

impl Measures {
    /// Measures a tile, whose curvatures are still the loss's own.
    pub(super) fn load(
        &mut self,
        family: Family,
        smoothing: f64,
        rows: &Evaluated,
        leverage: &[f64],
    ) {
        let (n, a) = (rows.y.len(), &mut self.curvatures);
        a.clone_from(&rows.losses.curvature);
        family.newton_curvature(smoothing, &rows.predictors, &rows.y, a);
        self.values.resize(MEASURES * n, 1.0);
        let (ones, rest) = self.values.split_at_mut(n);
        let (hat, rest) = rest.split_at_mut(n);
        let (cook, spread) = rest.split_at_mut(n);
        ones.fill(1.0);
        if leverage.len() == n {
            let (w, s, a) = (&rows.weight[..n], &rows.losses.score[..n], &a[..n]);
            return dispatch!(|_simd| {
                let terms = hat.iter_mut().zip(a).zip(leverage);
                terms.for_each(|((hat, a), l)| *hat = a * l);
                let terms = cook.iter_mut().zip(w).zip(s).zip(leverage);
                terms.for_each(|(((cook, w), s), l)| *cook = w * s * s * l);
                spread.iter_mut().zip(leverage).for_each(|(spread, l)| *spread = l.sqrt());
            });
        }
        for i in 0..n {
            let cells = || (i..leverage.len()).step_by(n);
            hat[i] = cells().map(|at| a[at] * leverage[at]).sum();
            let squares = cells().map(|at| rows.losses.score[at].powi(2) * leverage[at]);
            cook[i] = rows.weight[i] * squares.sum::<f64>();
            spread[i] = curvature::row_leverage(rows, leverage, i).sqrt();
        }
    }

    /// The measures of each row.
    pub(super) fn rows(&self) -> impl Iterator<Item = [f64; MEASURES]> {
        let n = self.values.len() / MEASURES;
        let each: [&[f64]; MEASURES] = std::array::from_fn(|k| &self.values[k * n..][..n]);
        (0..n).map(move |i| each.map(|measure| measure[i]))
    }

    /// Writes the size of each row, which has these `weights`, to `out`.
    pub(super) fn sizes(&self, rates: &Rates, weights: &[f64], out: &mut Vec<f64>) {
        out.clear();
        out.resize(weights.len(), 0.0);
        dispatch!(|simd| {
            let measures = self.values.chunks_exact(weights.len());
            measures.zip(rates.0).for_each(|(values, rate)| axpy(simd, rate, values, out));
            out.iter_mut().zip(weights).for_each(|(out, w)| *out *= w);
        });
    }
}

/// A row of weight w is kept with probability w Σ rate × measure, if that is below 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rates(pub [f64; MEASURES]);

impl Rates {
    /// The rates under which the sizes of rows that count with these `weights` add up to one.
    pub(super) fn balanced(measures: &[[f64; MEASURES]], weights: &[f64]) -> Self {
        Self(std::array::from_fn(|k| {
            let terms = measures.iter().zip(weights).map(|(measures, w)| w * measures[k]);
            SHARES[k] * scale_to_one(terms)
        }))
    }

    #[inline]
    pub(super) fn size(&self, weight: f64, measures: &[f64; MEASURES]) -> f64 {
        weight * self.0.iter().zip(measures).map(|(rate, measure)| rate * measure).sum::<f64>()
    }
}

/// One over the sum of the finite terms, or zero if there is no such number.
pub(super) fn scale_to_one(terms: impl Iterator<Item = f64>) -> f64 {
    let scale = terms.filter(|term| term.is_finite()).sum::<f64>().recip();
    if scale.is_finite() { scale } else { 0.0 }
}

/// The factor c at which the chances min(1, c × size) add up to `count`, or zero if the sizes that
/// are not finite do so already. It is infinite if there are no more rows than that.
pub(super) fn factor_for(count: f64, sizes: &[f64]) -> f64 {
    let (mut factor, mut certain) = (0.0, usize::MAX);
    loop {
        let uncertain = sizes.iter().filter(|&size| factor * size < 1.0);
        let (rows, sum) = uncertain.fold((0, 0.0), |(rows, sum), size| (rows + 1, sum + size));
        if std::mem::replace(&mut certain, sizes.len() - rows) == sizes.len() - rows {
            return factor;
        }
        let next = if rows == 0 { f64::INFINITY } else { (count - certain as f64) / sum };
        factor = next.max(factor);
    }
}

/// Systematic sampling: chances are added up from a random start, and a row is kept whenever the
/// sum passes a whole number. Each stretch of the stream then gets just its share.
pub(super) struct Draw {
    seed: u64,
    offered: usize,
    sum: f64,
}

impl Draw {
    pub(super) fn new(seed: u64) -> Self {
        Self { seed, offered: 0, sum: 0.0 }
    }

    /// The places among the next `sizes` of the rows that are kept, and their chances.
    pub(super) fn among(&mut self, mut sizes: &[f64]) -> impl Iterator<Item = (usize, f64)> {
        self.restart_if_due();
        let sum = self.sum + total(sizes);
        if sum < 1.0 && self.offered % RUN + sizes.len() <= RUN {
            (self.offered, self.sum, sizes) = (self.offered + sizes.len(), sum, &[]);
        }
        sizes.iter().enumerate().filter_map(|(at, &size)| Some((at, self.offer(size)?)))
    }

    #[inline]
    fn restart_if_due(&mut self) {
        if self.offered.is_multiple_of(RUN) {
            self.sum = fraction(mix(self.seed, self.offered as u64));
        }
    }

    /// The chance with which the next row was kept, if it was. A `size` that is NaN keeps it.
    #[inline]
    pub(super) fn offer(&mut self, size: f64) -> Option<f64> {
        self.restart_if_due();
        let chance = if size < 1.0 { size } else { 1.0 };
        (self.offered, self.sum) = (self.offered + 1, self.sum + chance);
        (self.sum >= 1.0).then(|| {
            self.sum -= 1.0;
            chance
        })
    }
}
