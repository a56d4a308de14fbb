//! The streaming Newton method of Godichon-Baggioni and Werge.

use ndarray::Array2;
use rand::RngExt;

use super::averaging::{check_log_power, log_weight};
use super::conditioned::{BlockStep, Blocks, Conditioned, Conditioner, Past};
use super::{Average, Common, PowerStep};
use crate::control::{Control, setters};
use crate::design::GramSum;
use crate::error::{Error, Result, ensure, finite, non_negative};
use crate::kernels::vector::inner;
use crate::kernels::{Aligned, dispatch};
use crate::linalg::rank_one::{downdate, multiply};
use crate::linalg::{Factor, Symmetric};
use crate::memory::ensure_room;
use crate::model::{FiniteSum, Regulariser};
use crate::optim::{Solution, refuse_lasso, solver};
use crate::sampling::{Generator, Purpose, RowOrder, RowSampler, fill_normal, generator};

/// The default warm-up has this many rows for each parameter, which makes H₀ well conditioned.
const WARM_UP_ROWS: usize = 20;
/// The default ι, as a share of a coordinate's curvature given the others.
const RIDGE_SHARE: f64 = 0.01;
/// H₀'s diagonal is raised by this share, so that collinear columns leave it invertible.
const JITTER: f64 = 1e-8;
/// A curvature below this counts as none, since products of its inverse could overflow.
const LEAST_CURVATURE: f64 = 1e-100;
/// The relative asymmetry that rounding may have left in a given H₀.
const ASYMMETRY: f64 = 1e-9;
/// Above this dimension an update of the inverse costs far more than polling.
const POLLED_DIM: usize = 100;

/// One pass in blocks: x ← x − γₜ H̄ₜ⁻¹ ḡₜ, in O(Nd) with the default block size and probability.
///
/// H̄ = H/N_Z, where H = H₀ + Σₜ ln(t + 1)^w′ Σⱼ Zₜⱼ (ιₜⱼ e eᵀ + αₜⱼ Φₜⱼ Φₜⱼᵀ) and N_Z is the same
/// weighted count of its terms. Z is a coin flip, α Φ Φᵀ a term's Hessian at the estimate, and e
/// runs through the basis vectors. The inverse is kept up by Sherman–Morrison.
///
/// Without an average the default step is the block's share of the rows seen, which is 1/t with a
/// small offset. With one it falls as t^(−3/4). From arXiv:2311.17753. The columns should be of
/// like scale and free of rare levels; [`Estimator`](crate::Estimator) takes raw ones.
#[derive(Clone, Debug)]
pub struct StreamingNewton {
    common: Common,
    block_size: Option<usize>,
    block_growth: f64,
    hessian_probability: Option<f64>,
    hessian_power: f64,
    ridge: Option<f64>,
    ridge_power: f64,
    initial_hessian: Option<Array2<f64>>,
    warm_up: Option<usize>,
    shuffle: bool,
    safeguard: bool,
}

impl Default for StreamingNewton {
    fn default() -> Self {
        Self {
            common: Common::default(),
            block_size: None,
            block_growth: 0.0,
            hessian_probability: None,
            hessian_power: 2.0,
            ridge: None,
            ridge_power: 0.25,
            initial_hessian: None,
            warm_up: None,
            shuffle: true,
            safeguard: true,
        }
    }
}

impl StreamingNewton {
    setters! {
        /// n: rows in a block; d by default.
        block_size: usize,
        /// ρ, from 0 (the default) to 1: block t has ⌊n t^ρ⌋ rows.
        block_growth: f64,
        /// p: the chance that a row enters H; 1/d by default.
        hessian_probability: f64,
        /// w′; 2 by default.
        hessian_power: f64,
        /// c in ι = c · (rows in H)^−`ridge_power`. By default coordinate j has 0.01/(H̄₀⁻¹)ⱼⱼ,
        /// which cannot swamp a small eigenvalue.
        ridge: f64,
        /// From 0 to ½; ¼ by default.
        ridge_power: f64,
        /// H₀, symmetric and positive definite, with N_Z starting at 1. It replaces the warm-up.
        initial_hessian: Array2<f64>,
        /// Rows whose Hessians at the start make H₀; 20d by default. With none, H₀ = I.
        warm_up: usize,
        /// Whether to visit the rows in random order, as by default.
        shuffle: bool,
        /// Whether to halve a large step until it does not raise its block's loss, as by default.
        safeguard: bool,
    }
    super::common_setters!();

    fn blocks(&self, problem: &dyn FiniteSum) -> Result<Blocks> {
        let (d, growth) = (problem.dim(), self.block_growth);
        let size = self.block_size.unwrap_or(d).min(problem.n_samples());
        ensure!(size > 0, "block_size", "must be at least 1, got 0");
        ensure!((0.0..=1.0).contains(&growth), "block_growth", "must be from 0 to 1, got {growth}");
        // The offsets keep the first steps stable when a block has few rows for its dimension.
        let share = size as f64 / d as f64;
        let step = match self.common.step {
            Some(step) => BlockStep::Power(step),
            None if self.common.average == Average::None => BlockStep::Share(d as f64),
            None => {
                BlockStep::Power(PowerStep::new(share.powf(0.25).min(1.0), 0.75, share.recip())?)
            }
        };
        Ok(Blocks { size, growth, rows: problem.n_samples() as u64, step })
    }

    fn run(&self, problem: &dyn FiniteSum, x: Vec<f64>, control: &Control) -> Result<Solution> {
        refuse_lasso("streaming_newton", problem)?;
        let blocks = self.blocks(problem)?;
        let order = if self.shuffle { RowOrder::Shuffled } else { RowOrder::Sequential };
        let rows = RowSampler::new(problem.n_samples(), order, self.common.seed)?;
        let inverse = InverseHessian::new(self, problem, &x, rows.first_pass(), control)?;
        let mut method = Conditioned::new(problem, x, blocks, rows, inverse, &self.common)?;
        method.safeguard = self.safeguard.then_some(0.0);
        self.common.run(problem, method, blocks.count(), control)
    }
}

solver!(StreamingNewton, name: "streaming_newton", seed: common.seed);

/// The source of the terms α Φ Φᵀ.
struct Factors<'a> {
    problem: &'a dyn FiniteSum,
    rng: Generator,
    noise: Vec<f64>,
    /// Φ, padded.
    factor: Aligned,
}

impl Factors<'_> {
    fn draw(&mut self, x: &[f64], k: usize) -> Result<f64> {
        fill_normal(&mut self.rng, &mut self.noise);
        self.problem.term_hessian_factor(x, k, &self.noise, &mut self.factor[..x.len()])
    }

    /// The sum of these terms' Hessians at `x`, made positive definite.
    fn sum(
        &mut self,
        x: &[f64],
        terms: impl ExactSizeIterator<Item = usize>,
        l2: &[f64],
        control: &Control,
    ) -> Result<Symmetric> {
        let (mut sum, count) = (GramSum::new(x.len(), 1), terms.len() as f64);
        for k in terms {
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

struct InverseHessian<'a> {
    options: &'a StreamingNewton,
    factors: Factors<'a>,
    probability: f64,
    coin: Generator,
    /// H⁻¹, row-major.
    inverse: Vec<f64>,
    image: Vec<f64>,
    /// N_Z, and the same count without weights or warm-up.
    weighted_count: f64,
    count: u64,
    ridge: Vec<f64>,
    l2: Vec<f64>,
}

impl<'a> InverseHessian<'a> {
    fn new(
        options: &'a StreamingNewton,
        problem: &'a dyn FiniteSum,
        x: &[f64],
        upcoming: impl ExactSizeIterator<Item = usize>,
        control: &Control,
    ) -> Result<Self> {
        let (d, seed, ridge_power) = (x.len(), options.common.seed, options.ridge_power);
        let probability = options.hessian_probability.unwrap_or(1.0 / d as f64);
        let valid = probability > 0.0 && probability <= 1.0;
        ensure!(valid, "hessian_probability", "must be above 0 and at most 1, got {probability}");
        let valid = (0.0..=0.5).contains(&ridge_power);
        ensure!(valid, "ridge_power", "must be from 0 to 0.5, got {ridge_power}");
        check_log_power("hessian_power", options.hessian_power)?;
        non_negative("ridge", options.ridge.unwrap_or_default())?;

        let (rng, noise) =
            (generator(seed, Purpose::Directions), vec![0.0; problem.factor_noise()]);
        let mut factors = Factors { problem, rng, noise, factor: Aligned::zeros(d) };
        // An objective without factors is refused before anything large is allocated.
        let first = problem.term_hessian_factor(x, 0, &factors.noise, &mut factors.factor[..d]);
        if let Err(Error::Missing(what)) = first {
            let what =
                format!("an objective that provides no {what}, such as a network or callbacks");
            return Err(Error::unsupported("streaming_newton", what, "use sgd, adagrad or scors"));
        }
        first?;
        ensure_room("the inverse Hessian", 7.0 * (d as f64).powi(2), "use sgd or adagrad")?;
        let l2 = Regulariser::of(problem).l2;
        let warm_up = options.warm_up.unwrap_or(WARM_UP_ROWS * d).min(problem.n_samples());
        let (first, weighted_count) = match &options.initial_hessian {
            Some(given) => (given_hessian(given, d)?, 1.0),
            None if warm_up == 0 => (Symmetric::from_fn(d, |i, j| f64::from(i == j)), 1.0),
            None => (factors.sum(x, upcoming.take(warm_up), &l2, control)?, warm_up as f64),
        };
        let factor = Factor::new(&first);
        ensure!(factor.rank() == d, "initial_hessian", "must be positive definite");
        let inverse = factor.inverse();
        let inverse: Vec<f64> = (0..d * d)
            .map(|at| (at / d, at % d))
            .map(|(i, j)| inverse[(i.max(j), i.min(j))])
            .collect();
        let ridge =
            |j: usize| options.ridge.unwrap_or(RIDGE_SHARE / (weighted_count * inverse[j * d + j]));
        Ok(Self {
            options,
            factors,
            probability,
            coin: generator(seed, Purpose::Uniforms),
            ridge: (0..d).map(ridge).collect(),
            inverse,
            image: vec![0.0; d],
            weighted_count,
            count: 1,
            l2,
        })
    }
}

fn given_hessian(given: &Array2<f64>, d: usize) -> Result<Symmetric> {
    let shape = given.dim();
    ensure!(shape == (d, d), "initial_hessian", "has shape {shape:?}, but needs ({d}, {d})");
    finite("initial_hessian", &given.iter().copied().collect::<Vec<_>>())?;
    let scale = |i: usize, j: usize| ASYMMETRY * (given[(i, i)] * given[(j, j)]).abs().sqrt();
    let symmetric =
        given.indexed_iter().all(|((i, j), x)| (x - given[(j, i)]).abs() <= scale(i, j));
    ensure!(symmetric, "initial_hessian", "must be symmetric");
    Ok(Symmetric::from_fn(d, |i, j| given[(i, j)]))
}

impl Conditioner for InverseHessian<'_> {
    fn apply(&mut self, _: u64, gradient: &[f64], out: &mut [f64]) {
        multiply(&self.inverse, gradient, out);
        out.iter_mut().for_each(|x| *x *= self.weighted_count);
    }

    fn learn(&mut self, t: u64, terms: &[usize], past: Past, control: &Control) -> Result<()> {
        let (d, mut point) = (self.image.len(), None);
        for &k in terms {
            if self.coin.random::<f64>() >= self.probability {
                continue;
            }
            let weight = log_weight(pulp::Scalar::new(), t, self.options.hessian_power);
            self.weighted_count += weight;
            self.count += 1;
            // The ridge penalty enters with the ι term, one coordinate at a time.
            let j = (self.count % d as u64) as usize;
            let iota = self.ridge[j] * (self.count as f64).powf(-self.options.ridge_power);
            self.image.copy_from_slice(&self.inverse[j * d..][..d]);
            let form = self.image[j];
            let ridge = weight * (iota + d as f64 * self.l2[j]);
            downdate(&mut self.inverse, &mut self.image, form, ridge);

            let alpha = self.factors.draw(point.get_or_insert_with(past), k)?;
            let factor = &self.factors.factor[..d];
            multiply(&self.inverse, factor, &mut self.image);
            let form = inner(factor, &self.image);
            downdate(&mut self.inverse, &mut self.image, form, weight * alpha);
            if d > POLLED_DIM {
                control.poll()?;
            }
        }
        Ok(())
    }

    fn cells(&self, block_size: usize) -> usize {
        self.inverse.len() * (1 + (3.0 * self.probability * block_size as f64) as usize)
    }
}
