//! The paper's Hessian: rows enter by a coin flip, and the inverse follows by Sherman–Morrison.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{SavedPass, StreamingNewton};
use crate::control::Control;
use crate::design::GramSum;
use crate::encoding::{packed, require};
use crate::error::{Error, Result};
use crate::kernels::vector::inner;
use crate::kernels::{Aligned, dispatch};
use crate::linalg::rank_one::{downdate, multiply};
use crate::linalg::{Factor, Symmetric};
use crate::methods::stochastic::averaging::log_weight;
use crate::methods::stochastic::conditioned::{Block, Gain, Past, Source};
use crate::methods::stochastic::resuming::{LARGEST_COUNT, Snapshot};
use crate::model::Regulariser;
use crate::sampling::{Generator, Purpose, fill_normal, generator, restored};

/// The default ι, as a share of a coordinate's curvature given the others.
const RIDGE_SHARE: f64 = 0.01;
/// H₀'s diagonal is raised by this share, so that collinear columns leave it invertible.
const JITTER: f64 = 1e-8;
/// A curvature below this counts as none, since products of its inverse could overflow.
const LEAST_CURVATURE: f64 = 1e-100;
/// Above this dimension an update of the inverse costs far more than polling.
const POLLED_DIM: usize = 100;

/// The source of the terms α Φ Φᵀ.
pub(super) struct Factors<'a> {
    source: Source<'a>,
    pub rng: Generator,
    noise: Vec<f64>,
    /// Φ, padded.
    pub factor: Aligned,
}

impl<'a> Factors<'a> {
    pub(super) fn new(source: Source<'a>, seed: u64) -> Self {
        let (noise, factor) =
            (vec![0.0; source.problem.factor_noise()], Aligned::zeros(source.problem.dim()));
        Self { source, rng: generator(seed, Purpose::Directions), noise, factor }
    }

    /// Writes Φ, and returns α.
    pub(super) fn draw(&mut self, x: &[f64], k: usize) -> Result<f64> {
        fill_normal(&mut self.rng, &mut self.noise);
        let (objective, k) = self.source.locate(k);
        objective.term_hessian_factor(x, k, &self.noise, &mut self.factor[..x.len()])
    }

    /// The sum of these terms' Hessians at `x`, made positive definite.
    fn sum(
        &mut self,
        x: &[f64],
        terms: &[usize],
        l2: &[f64],
        control: &Control,
    ) -> Result<Symmetric> {
        let (mut sum, count) = (GramSum::new(x.len(), 1), terms.len() as f64);
        for &k in terms {
            let weight = self.draw(x, k)?;
            dispatch!(|simd| sum.add_dense(simd, 0, &self.factor, weight));
            control.poll()?;
        }
        let mut sum = sum.finish();
        if !sum.is_finite() {
            return Err(Error::overflow());
        }
        sum.add_diagonal(&l2.iter().map(|l2| count * l2).collect::<Vec<_>>());
        // A coordinate that these rows say nothing of starts as if one average row had.
        let mean = (0..x.len()).map(|j| sum.get(j, j)).sum::<f64>() / (count * x.len() as f64);
        let unseen = if mean > LEAST_CURVATURE { mean } else { 1.0 };
        let floor =
            |j| if sum.get(j, j) > LEAST_CURVATURE { JITTER * sum.get(j, j) } else { unseen };
        sum.add_diagonal(&(0..x.len()).map(floor).collect::<Vec<_>>());
        Ok(sum)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedInverse {
    /// H⁻¹, row-major.
    #[serde(with = "packed")]
    inverse: Vec<f64>,
    /// N_Z, and the same count without weights or warm-up.
    weighted_count: f64,
    count: u64,
    /// The constant of ι for each coordinate.
    #[serde(with = "packed")]
    ridge: Vec<f64>,
    coin: Generator,
    noise: Generator,
}

pub(super) struct InverseHessian<'a> {
    options: &'a StreamingNewton,
    factors: Factors<'a>,
    probability: f64,
    state: SavedInverse,
    image: Vec<f64>,
    l2: Vec<f64>,
}

impl<'a> InverseHessian<'a> {
    pub(super) fn new(
        options: &'a StreamingNewton,
        source: Source<'a>,
        x: &[f64],
        saved: Option<SavedInverse>,
        warm_up: &[usize],
        control: &Control,
    ) -> Result<Self> {
        let (d, seed, l2) = (x.len(), options.common.seed, Regulariser::of(source.problem).l2);
        let mut factors = Factors::new(source, seed);
        let state = match saved {
            Some(state) => state,
            None => {
                let (first, weighted_count) = match options.given_hessian(d)? {
                    Some(given) => (given, 1.0),
                    None => (factors.sum(x, warm_up, &l2, control)?, warm_up.len() as f64),
                };
                let inverse = Factor::new(&first).inverse();
                let entry = |i: usize, j: usize| inverse[(i.max(j), i.min(j))];
                let ridge =
                    |j| options.ridge.unwrap_or(RIDGE_SHARE / (weighted_count * entry(j, j)));
                SavedInverse {
                    inverse: (0..d * d).map(|at| entry(at / d, at % d)).collect(),
                    weighted_count,
                    count: 1,
                    ridge: (0..d).map(ridge).collect(),
                    coin: generator(seed, Purpose::Uniforms),
                    noise: factors.rng.clone(),
                }
            }
        };
        let sizes = (state.inverse.len(), state.ridge.len());
        require(sizes == (d * d, d) && state.count < LARGEST_COUNT, "a wrong inverse Hessian")?;
        factors.rng = restored(state.noise.clone())?;
        let probability = options.hessian_probability.unwrap_or(1.0 / d as f64);
        Ok(Self { options, factors, probability, state, image: vec![0.0; d], l2 })
    }
}

impl Gain for InverseHessian<'_> {
    fn apply(&mut self, _: u64, gradient: &[f64], out: &mut [f64]) {
        multiply(&self.state.inverse, gradient, out);
        out.iter_mut().for_each(|x| *x *= self.state.weighted_count);
    }

    fn learn(
        &mut self,
        Block { t, terms, .. }: Block,
        past: Past,
        control: &Control,
    ) -> Result<()> {
        let (d, mut point) = (self.image.len(), None);
        for &k in terms {
            if self.state.coin.random::<f64>() >= self.probability {
                continue;
            }
            let weight = log_weight(pulp::Scalar::new(), t, self.options.hessian_power);
            self.state.weighted_count += weight;
            self.state.count += 1;
            // The ridge penalty enters with the ι term, one coordinate at a time.
            let j = (self.state.count % d as u64) as usize;
            let iota =
                self.state.ridge[j] * (self.state.count as f64).powf(-self.options.ridge_power);
            self.image.copy_from_slice(&self.state.inverse[j * d..][..d]);
            let form = self.image[j];
            let ridge = weight * (iota + d as f64 * self.l2[j]);
            downdate(&mut self.state.inverse, &mut self.image, form, ridge);

            let alpha = self.factors.draw(point.get_or_insert_with(past), k)?;
            let factor = &self.factors.factor[..d];
            multiply(&self.state.inverse, factor, &mut self.image);
            let form = inner(factor, &self.image);
            downdate(&mut self.state.inverse, &mut self.image, form, weight * alpha);
            if d > POLLED_DIM {
                control.poll()?;
            }
        }
        Ok(())
    }

    fn save(&mut self, saved: &mut Snapshot) {
        let state = SavedInverse { noise: self.factors.rng.clone(), ..self.state.clone() };
        saved.pass = Some(SavedPass { inverse: Some(state), ..SavedPass::default() });
    }

    fn cells(&self, block_size: usize) -> usize {
        self.state.inverse.len() * (1 + (3.0 * self.probability * block_size as f64) as usize)
    }
}
