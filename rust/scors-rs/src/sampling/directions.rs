//! Search directions V with E[V Vᵀ] = I.

use ndarray::{Array1, Array2};
use rand::RngExt;
use rand_distr::weighted::WeightedAliasIndex;
use rand_distr::{Distribution, StandardNormal};

use super::{Generator, Purpose, ensure_room_for_draws, generator};
use crate::error::{Error, Result, ensure, finite};
use crate::kernels::Simd;
use crate::kernels::vector::{dot, largest_and_total};

/// No adaptive probability falls below this share of 1/d, which keeps E‖V‖⁴ bounded.
const ADAPTIVE_FLOOR: f64 = 0.1;
/// A smaller probability has a reciprocal that may overflow.
const LEAST_PROBABILITY: f64 = 1e-300;
/// Probabilities in single precision add up to one within this.
const SUM_ROUNDING: f64 = 1e-6;

/// The law of SCORS's search direction V.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Direction {
    /// √d eⱼ, with j uniform.
    #[default]
    Uniform,
    /// eⱼ/√pⱼ, with j drawn from these positive probabilities.
    Weighted(Array1<f64>),
    /// As `Weighted`, with probabilities that follow the sum g of each row's last gradient: its
    /// largest coordinate gets |gⱼ|/‖g‖₁, and the others share the rest, but at least 0.1/d each.
    Adaptive,
    /// N(0, I).
    Gaussian,
    /// Uniform on the sphere ‖V‖² = d.
    Spherical,
    /// As `Adaptive`, but with the probabilities of the start kept for the whole run.
    Frozen,
}

impl Direction {
    pub(crate) fn check(&self, dim: usize) -> Result<()> {
        ensure!(dim > 0, "dim", "must be at least 1, got 0");
        let Self::Weighted(p) = self else { return Ok(()) };
        let len = p.len();
        ensure!(len == dim, "direction", "has {len} probabilities, but there are {dim} parameters");
        finite("direction", &p.to_vec())?;
        if let Some(j) = p.iter().position(|&p| p < LEAST_PROBABILITY) {
            let reason = format!("has probability {} at {j}; every one must be positive", p[j]);
            return Err(Error::invalid("direction", reason));
        }
        let sum = p.sum();
        ensure!(
            (sum - 1.0).abs() < SUM_ROUNDING,
            "direction",
            "has probabilities that add up to {sum}; divide them by their sum"
        );
        Ok(())
    }

    /// The most that the direction multiplies a gradient's mean square by.
    pub(crate) fn variance_factor(&self, dim: usize) -> f64 {
        match self {
            Self::Uniform | Self::Spherical => dim as f64,
            Self::Gaussian => dim as f64 + 2.0,
            Self::Weighted(p) => p.fold(0.0, |most, p| p.recip().max(most)),
            // The floor is rarely met, and only briefly.
            Self::Adaptive | Self::Frozen => 2.0 * dim as f64,
        }
    }
}

/// Coordinates with fixed probabilities, in O(1) a draw.
pub(crate) enum Coordinates {
    Uniform(usize),
    Weighted(WeightedAliasIndex<f64>, Vec<f64>),
}

impl Coordinates {
    /// Probabilities in proportion to `weights`.
    pub(crate) fn weighted(weights: Vec<f64>) -> Result<Self> {
        let sum: f64 = weights.iter().sum();
        let inverse = weights.iter().map(|w| sum / w).collect();
        let table = WeightedAliasIndex::new(weights).map_err(|error| {
            Error::invalid("direction", format!("cannot be drawn from: {error}"))
        })?;
        Ok(Self::Weighted(table, inverse))
    }

    /// A coordinate, and one over its probability.
    #[inline(always)]
    pub(crate) fn draw(&self, rng: &mut Generator) -> (usize, f64) {
        match self {
            Self::Uniform(dim) => (rng.random_range(0..*dim as u64) as usize, *dim as f64),
            Self::Weighted(table, inverse) => {
                let j = table.sample(rng);
                (j, inverse[j])
            }
        }
    }
}

/// The probability of the largest of `d` coordinates, which has this share of ‖g‖₁.
#[inline(always)]
fn top_probability(share: f64, d: f64) -> f64 {
    share.min(1.0 - (d - 1.0) * ADAPTIVE_FLOOR / d)
}

/// The probabilities of [`Direction::Adaptive`] for this sum of gradients.
pub(crate) fn adaptive_probabilities(sum: &[f64]) -> Vec<f64> {
    let (d, (top, total)) = (sum.len() as f64, largest_and_total(pulp::Scalar::new(), sum, 0));
    if !total.is_normal() {
        return vec![d.recip(); sum.len()];
    }
    let p = top_probability(sum[top].abs() / total, d);
    (0..sum.len()).map(|j| if j == top { p } else { (1.0 - p) / (d - 1.0) }).collect()
}

/// The coordinate that `uniform` picks under [`Direction::Adaptive`], and one over its probability.
#[inline(always)]
pub(crate) fn adaptive_coordinate<S: Simd>(
    simd: S,
    sum: &[f64],
    last_top: &mut usize,
    uniform: f64,
) -> (usize, f64) {
    let d = sum.len() as f64;
    let (top, total) = largest_and_total(simd, sum, *last_top);
    *last_top = top;
    if sum.len() == 1 || !total.is_normal() {
        return (((uniform * d) as usize).min(sum.len() - 1), d);
    }
    let p = top_probability(sum[top].abs() / total, d);
    if uniform < p {
        return (top, p.recip());
    }
    let inverse = (d - 1.0) / (1.0 - p);
    let other = (((uniform - p) * inverse) as usize).min(sum.len() - 2);
    (other + usize::from(other >= top), inverse)
}

#[inline(always)]
pub(crate) fn fill_normal(rng: &mut Generator, out: &mut [f64]) {
    // A local copy lets the generator's state stay in registers.
    let mut local = rng.clone();
    out.iter_mut().for_each(|v| *v = StandardNormal.sample(&mut local));
    *rng = local;
}

/// Draws for every direction that does not depend on the iterate.
pub(crate) struct DirectionSampler {
    pub rng: Generator,
    /// `None` for the dense directions.
    pub coordinates: Option<Coordinates>,
    spherical: bool,
}

impl DirectionSampler {
    pub(crate) fn new(direction: &Direction, dim: usize, seed: u64) -> Result<Self> {
        direction.check(dim)?;
        let coordinates = match direction {
            Direction::Uniform => Some(Coordinates::Uniform(dim)),
            Direction::Weighted(p) => Some(Coordinates::weighted(p.to_vec())?),
            Direction::Gaussian | Direction::Spherical => None,
            Direction::Adaptive | Direction::Frozen => {
                return Err(Error::unsupported(
                    "an adaptive direction",
                    "draws made in advance, since it follows the iterates",
                    "use draw_uniforms, which gives the numbers that it consumes",
                ));
            }
        };
        let spherical = *direction == Direction::Spherical;
        Ok(Self { rng: generator(seed, Purpose::Directions), coordinates, spherical })
    }

    /// Fills `v` and returns the factor s, such that √s·v is a dense direction.
    #[inline(always)]
    pub(crate) fn draw_dense<S: Simd>(&mut self, simd: S, v: &mut [f64]) -> f64 {
        fill_normal(&mut self.rng, v);
        if self.spherical { v.len() as f64 / dot(simd, v, v) } else { 1.0 }
    }
}

/// The first `count` directions, one in each row, that SCORS uses with this seed.
pub fn draw_directions(
    dim: usize,
    count: usize,
    direction: &Direction,
    seed: u64,
) -> Result<Array2<f64>> {
    ensure_room_for_draws(dim as f64 * (count as f64 + 1.0))?;
    let mut sampler = DirectionSampler::new(direction, dim, seed)?;
    let (mut out, mut v) = (Array2::zeros((count, dim)), vec![0.0; dim]);
    for mut row in out.rows_mut() {
        if let Some(coordinates) = &sampler.coordinates {
            let (j, inverse) = coordinates.draw(&mut sampler.rng);
            row[j] = inverse.sqrt();
        } else {
            let scale = sampler.draw_dense(pulp::Scalar::new(), &mut v).sqrt();
            row.iter_mut().zip(&v).for_each(|(out, v)| *out = scale * v);
        }
    }
    Ok(out)
}
