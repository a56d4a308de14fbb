//! How much each row matters, and the random choice of those that stay.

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
    pub values: Vec<[f64; MEASURES]>,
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
        self.values.clear();
        if leverage.len() == n {
            let terms = rows.weight.iter().zip(&rows.losses.score).zip(&*a).zip(leverage);
            let measure = |(((w, s), a), l): (((&f64, &f64), &f64), &f64)| {
                [1.0, a * l, w * s * s * l, l.sqrt()]
            };
            return self.values.extend(terms.map(measure));
        }
        for i in 0..n {
            let cells = || (i..leverage.len()).step_by(n);
            let hat = cells().map(|at| a[at] * leverage[at]).sum();
            let cook: f64 = cells().map(|at| rows.losses.score[at].powi(2) * leverage[at]).sum();
            let spread = curvature::row_leverage(rows, leverage, i).sqrt();
            self.values.push([1.0, hat, rows.weight[i] * cook, spread]);
        }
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

    /// The chance with which the next row was kept, if it was. A `size` that is NaN keeps it.
    #[inline]
    pub(super) fn offer(&mut self, size: f64) -> Option<f64> {
        if self.offered.is_multiple_of(RUN) {
            self.sum = fraction(mix(self.seed, self.offered as u64));
        }
        let chance = size.min(1.0);
        (self.offered, self.sum) = (self.offered + 1, self.sum + chance);
        (self.sum >= 1.0).then(|| {
            self.sum -= 1.0;
            chance
        })
    }
}
