//! Default steps that are one number: Adagrad's, and those of objectives that cannot be whitened.

use rand::RngExt;

use super::{Common, PowerStep};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::vector::inner;
use crate::linalg::{moved, norm};
use crate::model::{Evaluated, FiniteSum, Glm, Structure, directional};
use crate::sampling::{Generator, Purpose, fill_normal, generator};

/// Terms that are looked at to measure an objective that is not a linear model.
const PROBES: usize = 16;
/// A probe's relative length: short enough to be local, and long enough to difference a difference.
const PROBE_LENGTH: f64 = 1e-4;
/// Rounds of power iteration on one term's Hessian, whose rank is low.
const POWER_ROUNDS: usize = 4;
/// The first step is held for this many times as long as a direction of mean curvature takes to
/// settle, since the flatter directions take longer.
const HOLDING: f64 = 16.0;

/// An objective's curvature near the start.
pub(super) struct Curvatures {
    /// L: steps of 1/L along the terms' own gradients are stable.
    term: f64,
    /// The Hessian's mean eigenvalue.
    mean: f64,
}

/// The step for `batch_size` rows along a direction that multiplies the gradient's mean square by
/// `variance`. It holds the largest stable size for a while, and then falls as n^(−1/2), the usual
/// rate without strong convexity, or as n^(−2/3) for random scaling, whose theorem needs more.
pub(super) fn scalar_step(
    problem: &dyn FiniteSum,
    x: &[f64],
    batch_size: usize,
    variance: f64,
    common: &Common,
    control: &Control,
) -> Result<PowerStep> {
    let Curvatures { term, mean } = Curvatures::of(problem, x, control)?;
    let first = 1.0 / (variance * term);
    let power = if common.random_scaling { 2.0 / 3.0 } else { 0.5 };
    Ok(PowerStep::starting_at(first, power, HOLDING * batch_size as f64 / (first * mean)))
}

/// Adagrad's default C in C/√t: about the distance that a coordinate has to move.
pub(super) fn adagrad_scale(problem: &dyn FiniteSum, x: &[f64], control: &Control) -> Result<f64> {
    let mut rng = generator(0, Purpose::Probe);
    let (mut gradient, mut squares) = (vec![0.0; x.len()], 0.0);
    for _ in 0..4 * PROBES {
        problem.term_gradient(x, rng.random_range(0..problem.n_samples()), &mut gradient)?;
        squares += inner(&gradient, &gradient) / (4 * PROBES) as f64;
    }
    let scale = 0.5 * squares.sqrt() / (x.len() as f64 * Curvatures::of(problem, x, control)?.mean);
    Ok(if scale.is_normal() { scale } else { 1.0 })
}

impl Curvatures {
    fn of(problem: &dyn FiniteSum, x: &[f64], control: &Control) -> Result<Self> {
        let Self { term, mean } = match problem.structure() {
            Structure::Linear(glm) => Self::linear(glm, x, control)?,
            Structure::Median(median) => {
                let inverse = median.mean_value(&median.centroid(control)?, control)?.recip();
                Self { term: inverse, mean: inverse }
            }
            Structure::General | Structure::Network => Self::probed(problem, x)?,
        };
        let l2 = problem.penalty().l2;
        let usable = |value: f64| if value.is_normal() { value } else { 1.0 };
        Ok(Self { term: usable(term + l2), mean: usable(mean + l2) })
    }

    fn linear(glm: &Glm, x: &[f64], control: &Control) -> Result<Self> {
        let (model, n) = (&glm.model, glm.data.len());
        let mut rows = Evaluated::new(model, &glm.data);
        let theta = rows.tile.vectors(x);
        let (mut sum, mut squares) = (0.0, 0.0);
        for run in rows.tile.runs(0..n) {
            rows.load(model, &glm.data, std::slice::from_ref(&run), &theta)?;
            for (i, k) in run.enumerate().filter(|&(_, k)| glm.data.weight(k) > 0.0) {
                // Without a bound, the score stands for the curvature that the row is heading to.
                let local = rows.losses.curvature[i].max(rows.losses.score[i].abs());
                let curvature = model.family.facts().curvature_bound.unwrap_or(local);
                let values = rows.tile.row(i).values();
                let smoothness = glm.term_weight(k) * curvature * inner(values, values);
                sum += smoothness;
                squares += smoothness * smoothness;
            }
            control.poll()?;
        }
        if !squares.is_finite() {
            return Err(Error::overflow());
        }
        Ok(Self { term: squares / sum, mean: sum / (n as f64 * x.len() as f64) })
    }

    fn probed(problem: &dyn FiniteSum, x: &[f64]) -> Result<Self> {
        let mut rng = generator(0, Purpose::Probe);
        let probes: Result<Vec<_>> = (0..PROBES).map(|_| probe(problem, x, &mut rng)).collect();
        let (mut largest, mut traces): (Vec<f64>, Vec<f64>) = probes?.into_iter().unzip();
        // Quantiles, since a probe that crosses a kink sees a huge curvature.
        largest.sort_by(f64::total_cmp);
        traces.sort_by(f64::total_cmp);
        let (term, trace) = (2.0 * largest[3 * PROBES / 4], traces[3 * PROBES / 4]);
        Ok(Self { term, mean: trace.max(term / 2.0) / x.len() as f64 })
    }
}

/// The largest eigenvalue and the trace of a random term's Hessian, by differences of derivatives.
fn probe(problem: &dyn FiniteSum, x: &[f64], rng: &mut Generator) -> Result<(f64, f64)> {
    let k = rng.random_range(0..problem.n_samples());
    let mut v = vec![0.0; x.len()];
    fill_normal(rng, &mut v);
    let length = PROBE_LENGTH * norm(x).max(1.0);
    let h = length / norm(&v);
    let derivative = |at: &[f64]| directional(problem, at, k, &v);
    let trace = ((derivative(&moved(x, h, &v))? - derivative(x)?) / h).abs();

    let (mut base, mut image) = (vec![0.0; x.len()], vec![0.0; x.len()]);
    match problem.term_gradient(x, k, &mut base) {
        Err(Error::Missing(_)) => return Ok((trace, trace)),
        outcome => outcome?,
    }
    for _ in 0..POWER_ROUNDS {
        problem.term_gradient(&moved(x, length / norm(&v), &v), k, &mut image)?;
        v = moved(&image, -1.0, &base);
        if !norm(&v).is_normal() {
            break;
        }
    }
    Ok((norm(&v) / length, trace))
}
