//! SCORS: stochastic gradient descent along random search directions.

use rand::RngExt;

use super::averaging::Averager;
use super::overlapped::Overlapped;
use super::terms::{Terms, add_gradient, entry};
use super::{Common, LEAST_ROWS, PowerStep};
use crate::control::{Control, setters};
use crate::design::Row;
use crate::error::Result;
use crate::kernels::vector::axpy;
use crate::kernels::{Simd, dispatch};
use crate::memory::ensure_room;
use crate::model::{FiniteSum, Regulariser};
use crate::optim::{Method, Solution, Status, named, refuse_lasso, solver, stride_for};
use crate::sampling::{
    Direction, DirectionSampler, Generator, Purpose, RowSampler, adaptive_coordinate, generator,
};

/// A step learns about one coordinate, so a default run has this many for each, up to a limit.
const STEPS_PER_PARAMETER: u64 = 20_000;
const MOST_STEPS: u64 = 10_000_000;

/// x ← x − γₙ V Vᵀ ∇f_U(x), with a random term U and a random direction V.
///
/// It needs one directional derivative a step, so it pays where that is much cheaper than a
/// gradient, or is all there is. On a linear model [`Sgd`](crate::Sgd) is the faster way to an
/// answer. From arXiv:2503.19942.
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

    fn run(&self, problem: &dyn FiniteSum, x: Vec<f64>, control: &Control) -> Result<Solution> {
        let Self { common, direction } = self;
        refuse_lasso("scors", problem)?;
        direction.check(x.len())?;
        let least = (STEPS_PER_PARAMETER * x.len() as u64).clamp(LEAST_ROWS, MOST_STEPS);
        let n_iter = common.iterations(problem, 1, least)?;
        let variance = direction.variance_factor(x.len());
        let step = common.step_or_default(problem, &x, (n_iter, 1), variance, control)?;
        let rows = common.rows(problem)?;
        let memory = || Memory::new(problem, &x, common.seed, control);
        let law = match direction {
            Direction::Adaptive => Law::Adaptive(named("the adaptive direction", memory)?),
            _ => Law::Fixed(DirectionSampler::new(direction, x.len(), common.seed)?),
        };
        if Overlapped::suits(problem, common)
            && let Law::Fixed(DirectionSampler { coordinates: Some(coordinates), rng, .. }) = law
        {
            let method = Overlapped::new(problem, x, Some((coordinates, rng)), step, rows);
            return common.run(problem, method, n_iter, control);
        }
        common.run(problem, SingleRow::new(problem, x, law, step, rows, common)?, n_iter, control)
    }
}

solver!(Scors, name: "scors", seed: common.seed);

pub(super) enum Law {
    /// V Vᵀ = I: plain SGD.
    Identity,
    Fixed(DirectionSampler),
    Adaptive(Memory),
}

/// Each term's last gradient and their sum. For a linear model only the scores are stored.
pub(super) struct Memory {
    last: Vec<f64>,
    per_term: usize,
    sum: Vec<f64>,
    /// Where the sum was last largest, which seldom changes.
    top: usize,
    rng: Generator,
}

impl Memory {
    fn new(problem: &dyn FiniteSum, x: &[f64], seed: u64, control: &Control) -> Result<Self> {
        let (mut terms, n) = (Terms::in_order(problem)?, problem.n_samples());
        let per_term = if terms.is_linear() { x.len() / terms.width } else { x.len() };
        let count = n as f64 * per_term as f64;
        ensure_room("the rows' last gradients", count, "use another direction")?;
        let (last, sum) = (vec![0.0; n * per_term], vec![0.0; x.len()]);
        let mut memory =
            Self { last, per_term, sum, top: 0, rng: generator(seed, Purpose::Uniforms) };
        let mut done = 0;
        while done < n {
            let loaded = terms.load((n - done) as u64)?;
            dispatch!(|simd| (0..loaded).try_for_each(
                #[inline(always)]
                |i| memory.replace(simd, &mut terms, i, x, 0).map(drop)
            ))?;
            done += loaded;
            control.poll()?;
        }
        Ok(memory)
    }

    /// Stores the gradient of loaded term `i` at `x`, and returns its coordinate `j`.
    #[inline(always)]
    fn replace<S: Simd>(
        &mut self,
        simd: S,
        terms: &mut Terms,
        i: usize,
        x: &[f64],
        j: usize,
    ) -> Result<f64> {
        let last = &mut self.last[terms.index(i) * self.per_term..][..self.per_term];
        let (linear, width) = (terms.is_linear(), terms.width);
        let (scores, row) = terms.gradient(simd, i, x)?;
        if linear {
            for (c, (last, &score)) in last.iter_mut().zip(scores).enumerate() {
                row.add_to(
                    simd,
                    score - std::mem::replace(last, score),
                    &mut self.sum[c * width..],
                );
            }
        } else if let Row::Dense(gradient) = row {
            for ((sum, last), &g) in self.sum.iter_mut().zip(last).zip(gradient) {
                *sum += g - std::mem::replace(last, g);
            }
        }
        Ok(entry((scores, row), width, j))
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
        x: Vec<f64>,
        law: Law,
        step: PowerStep,
        rows: RowSampler,
        common: &Common,
    ) -> Result<Self> {
        let averager = Averager::new(common, x.len())?;
        let dense =
            matches!(law, Law::Identity | Law::Fixed(DirectionSampler { coordinates: None, .. }));
        let lazy = !dense && averager.is_on() && averager.can_be_lazy();
        Ok(Self {
            terms: Terms::new(problem, rows),
            law,
            step,
            l2: if problem.penalty().l2 > 0.0 { Regulariser::of(problem).l2 } else { Vec::new() },
            v: vec![0.0; x.len()],
            n: 0,
            averager,
            since: vec![0.0; if lazy { x.len() } else { 0 }],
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
