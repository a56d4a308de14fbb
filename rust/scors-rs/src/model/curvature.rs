//! The second-order work on one tile: leverages, Hessian products, and rows entering a Hessian.

use super::evaluated::Evaluated;
use super::query::Curvature;
use crate::design::{GramSum, Pick};
use crate::error::first_where;
use crate::kernels::dispatch;
use crate::kernels::vector::total;
use crate::sampling::{fraction, mix};

/// Subtracts from each row's values their mean under that row's class probabilities.
fn centre(probability: &[f64], values: &mut [f64], n: usize) {
    let mut mean = vec![0.0; n];
    for (p, values) in probability.chunks_exact(n).zip(values.chunks_exact(n)) {
        (0..n).for_each(|i| mean[i] += p[i] * values[i]);
    }
    for values in values.chunks_exact_mut(n) {
        values.iter_mut().zip(&mean).for_each(|(value, mean)| *value -= mean);
    }
}

/// Each row's leverage for each output, from its linear predictors on `count` sketch vectors.
pub(crate) fn leverages(rows: &Evaluated, count: usize, out: &mut Vec<f64>) {
    let (n, cells) = (rows.y.len(), rows.losses.score.len());
    out.clear();
    out.resize(cells, 0.0);
    let mut centred = Vec::new();
    for mut predictors in rows.predictors[cells..].chunks_exact(cells).take(count) {
        if cells > n {
            predictors.clone_into(&mut centred);
            centre(&rows.losses.curvature, &mut centred, n);
            predictors = &centred;
        }
        dispatch!(|_simd| out.iter_mut().zip(predictors).for_each(|(out, s)| *out += s * s));
    }
}

/// One leverage for row `i`. For softmax it weighs the classes that are likely and the one seen,
/// unless another is so uncertain that it could become likely.
#[inline]
pub(crate) fn row_leverage(rows: &Evaluated, leverage: &[f64], i: usize) -> f64 {
    let n = rows.y.len();
    if leverage.len() == n {
        return leverage[i];
    }
    let likely = (i..leverage.len()).step_by(n).map(|at| rows.losses.curvature[at] * leverage[at]);
    let usual = 0.5 * (likely.sum::<f64>() + leverage[rows.y[i] as usize * n + i]);
    leverage[i..].iter().step_by(n).fold(usual, |most, other| most.max(1e-3 * other))
}

/// Writes the weighted curvature times the change of linear predictor over `out`. For softmax it
/// centres `change` first.
pub(crate) fn multiply(weight: &[f64], curvature: &[f64], change: &mut [f64], out: &mut [f64]) {
    let n = weight.len();
    if change.len() > n {
        centre(curvature, change, n);
    }
    let blocks = out.chunks_exact_mut(n).zip(curvature.chunks_exact(n)).zip(change.chunks_exact(n));
    for ((out, a), change) in blocks {
        (0..n).for_each(|i| out[i] = weight[i] * a[i] * change[i]);
    }
}

/// Adds every row with its weight times `values[i]`, or for softmax with its weight times
/// `sign * values[k] * values[l]` in each pair of classes.
pub(super) fn add_exact(rows: &Evaluated, values: &[f64], sign: f64, sum: &mut GramSum) {
    let (n, mut picks) = (rows.y.len(), Vec::new());
    if values.len() == n {
        let weights =
            rows.weight.iter().zip(values).map(|(&w, a)| if w > 0.0 { w * a } else { 0.0 });
        let weights: Vec<f64> = weights.collect();
        if first_where(&weights, |w| w < 0.0).is_none() {
            return rows.tile.add_all(&weights, sum);
        }
        picks.extend(weights.iter().enumerate().map(|(row, &weight)| Pick {
            row,
            pair: 0,
            weight,
        }));
    }
    for (row, &w) in rows.weight.iter().enumerate().filter(|(_, w)| **w > 0.0) {
        for k in 1..values.len() / n {
            let weight = |l: usize| sign * w * values[k * n + row] * values[l * n + row];
            picks.extend((0..k).map(|l| Pick {
                row,
                pair: GramSum::pair(k, l),
                weight: weight(l),
            }));
        }
    }
    rows.tile.add_picks(&picks, sum);
}

/// Picks the rows of a sampled Hessian systematically: probabilities are added up from a random
/// start, and a row is taken whenever the sum passes a whole number. That is unbiased, needs no
/// draw for each row, and lets a run of unlikely terms be skipped at once.
pub(super) struct Sampler {
    half_rate: f64,
    mean_leverage: f64,
    state: u64,
    probability: Vec<f64>,
    picks: Vec<Pick>,
}

impl Sampler {
    pub(super) fn new(curvature: Curvature, task: u64) -> Option<Self> {
        let Curvature::Sampled { rate, mean_leverage, seed } = curvature else { return None };
        let (state, (probability, picks)) = (mix(seed, task), Default::default());
        Some(Self { half_rate: rate / 2.0, mean_leverage, state, probability, picks })
    }

    pub(super) fn add(&mut self, rows: &Evaluated, leverage: &[f64], sum: &mut GramSum) {
        // A fresh start for each tile keeps periodic data from falling into step with the sum.
        self.state = mix(self.state, 0);
        let mut carry = fraction(self.state);
        let (n, a, rate, mean) =
            (rows.y.len(), &rows.losses.curvature, self.half_rate, self.mean_leverage);
        let chance = |weight: f64, leverage: f64| (rate * weight * (leverage + mean)).min(1.0);
        self.picks.clear();
        let mut offer = |carry: &mut f64, pick: Pick, probability: f64| {
            *carry += probability;
            if *carry >= 1.0 {
                *carry -= 1.0;
                self.picks.push(Pick { weight: pick.weight / probability, ..pick });
            }
        };
        if a.len() == n {
            self.probability.resize(n, 0.0);
            let terms = self.probability.iter_mut().zip(&rows.weight).zip(a).zip(leverage);
            dispatch!(
                |_simd| terms.for_each(|(((p, w), a), &leverage)| *p = chance(w * a, leverage))
            );
            if carry + total(&self.probability) >= 1.0 {
                for (row, &p) in self.probability.iter().enumerate() {
                    offer(&mut carry, Pick { row, pair: 0, weight: rows.weight[row] * a[row] }, p);
                }
            }
        }
        for (row, &w) in rows.weight.iter().enumerate().filter(|(_, w)| a.len() > n && **w > 0.0) {
            let (mut mass, mut moment) = (0.0, 0.0);
            for k in 0..a.len() / n {
                let (p, own) = (a[k * n + row], leverage[k * n + row]);
                let all_pairs = rate * w * p * ((own + mean) * mass + moment);
                if carry + all_pairs < 1.0 {
                    carry += all_pairs;
                } else {
                    for l in 0..k {
                        let pick =
                            Pick { row, pair: GramSum::pair(k, l), weight: w * p * a[l * n + row] };
                        offer(&mut carry, pick, chance(pick.weight, own + leverage[l * n + row]));
                    }
                }
                (mass, moment) = (mass + p, moment + p * own);
            }
        }
        rows.tile.add_picks(&self.picks, sum);
    }
}
