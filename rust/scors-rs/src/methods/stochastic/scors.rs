//! SCORS: stochastic gradient descent along random search directions.

use rand::RngExt;

use super::adaptive::Memory;
use super::averaging::Averager;
use super::default_step::scalar_step;
use super::overlapped::Overlapped;
use super::resuming::{Options, Resumable, Snapshot, digest};
use super::terms::{Terms, add_gradient};
use super::whitened::{Whitened, can_whiten};
use super::{Budget, Common, LEAST_ROWS, PowerStep};
use crate::control::{Control, setters};
use crate::encoding::Floats;
use crate::error::Result;
use crate::kernels::vector::axpy;
use crate::kernels::{Simd, dispatch};
use crate::model::{FiniteSum, Regulariser};
use crate::optim::{Method, Solution, Status, named, refuse_lasso, stride_for};
use crate::sampling::{
    Direction, DirectionSampler, adaptive_coordinate, adaptive_probabilities, restored,
};

/// A step learns about one coordinate, so a default run has this many for each, up to a limit.
const STEPS_PER_PARAMETER: u64 = 20_000;
const MOST_STEPS: u64 = 10_000_000;

/// x ← x − γₙ V Vᵀ ∇f_U(x), with a random term U and a random direction V.
///
/// It needs one directional derivative a step, so it pays where that is much cheaper than a
/// gradient, or is all there is. On a linear model [`Sgd`](crate::Sgd) is the faster way to an
/// answer. From arXiv:2503.19942.
///
/// With a `step` it is this recursion as it stands. Without, it runs in coordinates in which the
/// Hessian is near the identity, so that the parameters may have any scales and correlations.
#[derive(Clone, Debug, Default)]
pub struct Scors {
    common: Common,
    direction: Direction,
}

impl Scors {
    setters! {
        /// The law of V; uniform coordinates by default.
        direction: Direction,
    }
    super::common_setters!();
    super::budget_setters!();
    super::random_scaling_setter!();

    fn options(&self) -> Options {
        let direction = match &self.direction {
            Direction::Uniform => "uniform".into(),
            Direction::Weighted(probabilities) => digest(probabilities),
            Direction::Adaptive => "adaptive".into(),
            Direction::Frozen => "frozen".into(),
            Direction::Gaussian => "gaussian".into(),
            Direction::Spherical => "spherical".into(),
        };
        vec![("direction", direction)]
    }

    fn run(
        &self,
        problem: &dyn FiniteSum,
        mut saved: Snapshot,
        control: &Control,
    ) -> Result<Solution> {
        let (Self { common, direction }, dim) = (self, problem.dim());
        refuse_lasso("scors", problem)?;
        direction.check(dim)?;
        let least = (STEPS_PER_PARAMETER * dim as u64).clamp(LEAST_ROWS, MOST_STEPS);
        let budget = Budget::new(common.iterations(problem, 1, least)?, &saved, 1);
        let budget = Budget { share: (dim as f64).recip(), ..budget };
        let variance = direction.variance_factor(dim);
        let step = match common.step {
            Some(step) => step,
            None if can_whiten(problem) => {
                let method =
                    Whitened::new(problem, Some(direction), 1, common, &mut saved, control)?;
                return common.run(problem, method, (budget, saved), control);
            }
            None => saved.step_or(|x| scalar_step(problem, x, 1, variance, common, control))?,
        };
        let law = Law::new(problem, direction, common.seed, <[f64]>::to_vec, &mut saved, control)?;
        if Overlapped::suits(problem, common)
            && let Law::Fixed(DirectionSampler { coordinates: Some(coordinates), rng, .. }) = law
        {
            let terms = Terms::drawn(problem, common, &mut saved)?;
            let method = Overlapped::new(terms, Some((coordinates, rng)), step, &saved);
            return common.run(problem, method, (budget, saved), control);
        }
        let method = SingleRow::new(problem, law, step, common, &mut saved)?;
        common.run(problem, method, (budget, saved), control)
    }
}

super::resumable_solver!(Scors, name: "scors");

pub(super) enum Law {
    /// V Vᵀ = I: plain SGD.
    Identity,
    Fixed(DirectionSampler),
    Adaptive(Memory),
}

impl Law {
    /// `whiten` takes a gradient to the coordinates in which directions are drawn.
    pub(super) fn new(
        problem: &dyn FiniteSum,
        direction: &Direction,
        seed: u64,
        whiten: impl Fn(&[f64]) -> Vec<f64>,
        saved: &mut Snapshot,
        control: &Control,
    ) -> Result<Self> {
        let fixed = match direction {
            Direction::Adaptive => {
                let memory = || Memory::new(problem, seed, saved, control);
                return named("the adaptive direction", memory).map(Self::Adaptive);
            }
            Direction::Frozen => {
                let gradient = || problem.mean_gradient(&saved.x, control);
                let probabilities = match &saved.probabilities {
                    Some(frozen) => frozen.0.clone(),
                    None => {
                        adaptive_probabilities(&whiten(&named("the frozen direction", gradient)?.0))
                    }
                };
                saved.probabilities = Some(Floats(probabilities.clone()));
                &Direction::Weighted(probabilities.into())
            }
            _ => direction,
        };
        let mut sampler = DirectionSampler::new(fixed, problem.dim(), seed)?;
        if let Some(rng) = saved.directions.take() {
            sampler.rng = restored(rng)?;
        }
        Ok(Self::Fixed(sampler))
    }

    pub(super) fn save(&self, saved: &mut Snapshot) {
        match self {
            Self::Identity => {}
            Self::Fixed(sampler) => saved.directions = Some(sampler.rng.clone()),
            Self::Adaptive(memory) => memory.save(saved),
        }
    }
}

/// The recursion with one row a step.
pub(super) struct SingleRow<'a> {
    terms: Terms<'a>,
    law: Law,
    step: PowerStep,
    /// Empty without a ridge.
    l2: Vec<f64>,
    x: Vec<f64>,
    v: Vec<f64>,
    n: u64,
    averager: Averager,
    /// The average's total weight when each coordinate last changed; empty if it is kept eagerly.
    since: Vec<f64>,
}

impl<'a> SingleRow<'a> {
    pub(super) fn new(
        problem: &'a dyn FiniteSum,
        law: Law,
        step: PowerStep,
        common: &Common,
        saved: &mut Snapshot,
    ) -> Result<Self> {
        let (averager, x) = (Averager::new(common, saved)?, saved.x.clone());
        let dense =
            matches!(law, Law::Identity | Law::Fixed(DirectionSampler { coordinates: None, .. }));
        let lazy = !dense && averager.is_on() && averager.can_be_lazy();
        Ok(Self {
            terms: Terms::drawn(problem, common, saved)?,
            law,
            step,
            l2: if problem.penalty().l2 > 0.0 { Regulariser::of(problem).l2 } else { Vec::new() },
            v: vec![0.0; x.len()],
            n: saved.n_iter,
            since: vec![averager.total(); if lazy { x.len() } else { 0 }],
            averager,
            x,
        })
    }

    #[inline(always)]
    fn steps<S: Simd>(&mut self, simd: S, count: u64) -> Result<()> {
        let end = self.n + count;
        while self.n < end {
            for i in 0..self.terms.load(end - self.n)? {
                self.n += 1;
                self.update(simd, i)?;
                if !self.since.is_empty() {
                    self.averager.count(simd, self.n, 1.0);
                } else if self.averager.is_on() {
                    self.averager.add(simd, self.n, 1.0, &self.x);
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn update<S: Simd>(&mut self, simd: S, i: usize) -> Result<()> {
        let Self { terms, x, v, l2, .. } = self;
        let step = self.step.at(simd, self.n);
        let (j, inverse_probability, partial) = match &mut self.law {
            Law::Identity => {
                let width = terms.width;
                let gradient = terms.gradient(simd, i, x)?;
                x.iter_mut().zip(&*l2).for_each(|(x, l2)| *x *= 1.0 - step * l2);
                add_gradient(simd, -step, gradient, width, x);
                return Ok(());
            }
            Law::Fixed(DirectionSampler { coordinates: Some(coordinates), rng, .. }) => {
                let (j, inverse) = coordinates.draw(rng);
                (j, inverse, terms.partial(simd, i, x, j)?)
            }
            Law::Fixed(sampler) => {
                let scale = sampler.draw_dense(simd, v);
                let ridge: f64 = l2.iter().zip(&*x).zip(&*v).map(|((l2, x), v)| l2 * x * v).sum();
                let derivative = terms.directional(simd, i, x, v)? + ridge;
                axpy(simd, -step * scale * derivative, v, x);
                return Ok(());
            }
            Law::Adaptive(memory) => {
                // The direction is drawn first, since it must be independent of this step's row.
                let (j, inverse) =
                    adaptive_coordinate(simd, &memory.sum, &mut memory.top, memory.rng.random());
                (j, inverse, memory.replace(simd, terms, i, x, j)?)
            }
        };
        if let Some(since) = self.since.get_mut(j) {
            let total = self.averager.total();
            self.averager.sum[j] += (total - std::mem::replace(since, total)) * x[j];
        }
        let ridge = l2.get(j).map_or(0.0, |l2| l2 * x[j]);
        x[j] -= step * inverse_probability * (partial + ridge);
        Ok(())
    }
}

impl Method for SingleRow<'_> {
    fn advance(&mut self, count: u64, _: &Control) -> Result<Option<Status>> {
        dispatch!(|simd| self.steps(simd, count)).map(|()| None)
    }

    fn stride(&self) -> u64 {
        let lazy = match &self.law {
            Law::Identity => self.l2.is_empty() && !self.averager.is_on(),
            Law::Fixed(sampler) => sampler.coordinates.is_some() && self.averager.can_be_lazy(),
            Law::Adaptive(_) => false,
        };
        // The driver looks at the whole iterate after each stride, which must not be the main cost.
        let (cells, dim) = (self.terms.cells(), self.x.len());
        if lazy {
            stride_for(cells).max((dim / (cells + 1)) as u64)
        } else {
            stride_for(cells + dim)
        }
    }

    fn estimate(&self) -> Vec<f64> {
        let total = self.averager.total();
        let unsettled =
            |j| self.since.get(j).map_or(0.0, |since: &f64| (total - since) * self.x[j]);
        self.averager.estimate(&self.x, unsettled)
    }

    fn random_scale(&self) -> Option<Vec<f64>> {
        self.averager.random_scale()
    }
}

impl Resumable for SingleRow<'_> {
    fn save(&mut self, saved: &mut Snapshot) {
        let total = self.averager.total();
        for ((sum, since), x) in self.averager.sum.iter_mut().zip(&mut self.since).zip(&self.x) {
            *sum += (total - std::mem::replace(since, total)) * x;
        }
        (saved.n_iter, saved.x) = (self.n, self.x.clone());
        self.averager.save(saved);
        self.terms.save(saved);
        self.law.save(saved);
    }
}
