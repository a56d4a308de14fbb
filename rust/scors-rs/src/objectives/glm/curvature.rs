//! The second-order work on one tile: leverages, Hessian products, and rows entering a Hessian.

use super::Curvature;
use super::outer::OuterSum;
use super::pass::Evaluated;
use crate::kernels::dispatch;
use crate::sampling::mix;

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

/// Each row's leverage for each output, from its margins on `count` sketch vectors.
pub(crate) fn leverages(rows: &Evaluated, count: usize, out: &mut Vec<f64>) {
    let (n, cells) = (rows.y.len(), rows.losses.slope.len());
    out.clear();
    out.resize(cells, 0.0);
    let mut centred = Vec::new();
    for mut margins in rows.margins[cells..].chunks_exact(cells).take(count) {
        if cells > n {
            margins.clone_into(&mut centred);
            centre(&rows.losses.curvature, &mut centred, n);
            margins = &centred;
        }
        out.iter_mut().zip(margins).for_each(|(out, s)| *out += s * s);
    }
}

/// One leverage for row `i`. For softmax it weighs the classes that are likely, and the one seen.
#[inline]
pub(crate) fn row_leverage(rows: &Evaluated, leverage: &[f64], i: usize) -> f64 {
    let n = rows.y.len();
    if leverage.len() == n {
        return leverage[i];
    }
    let likely = (i..leverage.len()).step_by(n).map(|at| rows.losses.curvature[at] * leverage[at]);
    0.5 * (likely.sum::<f64>() + leverage[rows.y[i] as usize * n + i])
}

/// Writes the weighted curvature times the change of margin over `out`, and adds to `movement`.
pub(crate) fn multiply(
    weight: &[f64],
    curvature: &[f64],
    change: &mut [f64],
    out: &mut [f64],
    movement: &mut [f64; 2],
) {
    let n = weight.len();
    if change.len() > n {
        centre(curvature, change, n);
    }
    let blocks = out.chunks_exact_mut(n).zip(curvature.chunks_exact(n)).zip(change.chunks_exact(n));
    for ((out, a), change) in blocks {
        for i in 0..n {
            out[i] = weight[i] * a[i] * change[i];
            movement[0] += out[i] * change[i];
            movement[1] += out[i] * change[i] * change[i] * change[i];
        }
    }
}

/// Adds every row with its weight times `values[i]`, or for softmax with its weight times
/// `sign * values[k] * values[l]` in each pair of classes.
pub(super) fn add_exact(rows: &Evaluated, values: &[f64], sign: f64, sum: &mut OuterSum) {
    let n = rows.y.len();
    let outputs = values.len() / n;
    dispatch!(|simd| for (i, &w) in rows.weight.iter().enumerate().filter(|(_, w)| **w > 0.0) {
        let row = rows.tile.padded_row(i);
        if outputs == 1 {
            sum.add(simd, 0, row, w * values[i]);
        }
        for k in 1..outputs {
            let scale = sign * w * values[k * n + i];
            for l in 0..k {
                sum.add(simd, OuterSum::pair(k, l), row, scale * values[l * n + i]);
            }
        }
    });
}

/// Picks the rows of a sampled Hessian systematically: probabilities are added up from a random
/// start, and a row is taken whenever the sum passes a whole number. That is unbiased, needs no
/// draw for each row, and lets a run of unlikely terms be skipped at once.
pub(super) struct Sampler {
    half_rate: f64,
    mean_leverage: f64,
    state: u64,
}

impl Sampler {
    pub(super) fn new(curvature: Curvature, task: u64) -> Option<Self> {
        let Curvature::Sampled { rate, mean_leverage, seed } = curvature else { return None };
        Some(Self { half_rate: rate / 2.0, mean_leverage, state: mix(seed, task) })
    }

    pub(super) fn add(&mut self, rows: &Evaluated, leverage: &[f64], sum: &mut OuterSum) {
        // A fresh start for each tile keeps periodic data from falling into step with the sum.
        self.state = mix(self.state, 0);
        let mut carry = (self.state >> 11) as f64 / (1u64 << 53) as f64;
        let (n, a) = (rows.y.len(), &rows.losses.curvature);
        let (rate, mean) = (self.half_rate, self.mean_leverage);
        let draw = |carry: &mut f64, weight: f64, leverage: f64| {
            let probability = (rate * weight * (leverage + mean)).min(1.0);
            *carry += probability;
            (*carry >= 1.0).then(|| {
                *carry -= 1.0;
                weight / probability
            })
        };
        dispatch!(
            |simd| for (i, &w) in rows.weight.iter().enumerate().filter(|(_, w)| **w > 0.0) {
                if a.len() == n {
                    if let Some(weight) = draw(&mut carry, w * a[i], leverage[i]) {
                        sum.add(simd, 0, rows.tile.padded_row(i), weight);
                    }
                    continue;
                }
                let (mut mass, mut moment) = (0.0, 0.0);
                for k in 0..a.len() / n {
                    let (p, own) = (a[k * n + i], leverage[k * n + i]);
                    let all_pairs = rate * w * p * ((own + mean) * mass + moment);
                    if carry + all_pairs < 1.0 {
                        carry += all_pairs;
                    } else {
                        for l in 0..k {
                            let (q, other) = (a[l * n + i], leverage[l * n + i]);
                            if let Some(weight) = draw(&mut carry, w * p * q, own + other) {
                                sum.add(
                                    simd,
                                    OuterSum::pair(k, l),
                                    rows.tile.padded_row(i),
                                    weight,
                                );
                            }
                        }
                    }
                    mass += p;
                    moment += p * own;
                }
            }
        );
    }
}
