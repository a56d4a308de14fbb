//! The streaming Newton method of Godichon-Baggioni and Werge.

mod carried;
mod coin_flips;
mod leveraged;

use ndarray::Array2;
use serde::{Deserialize, Serialize};

use self::carried::Carried;
use self::coin_flips::{InverseHessian, SavedInverse};
use self::leveraged::{Leveraged, SavedSum};
use super::averaging::check_log_power;
use super::conditioned::{BlockStep, Blocks, Conditioned, Cut, Gain, Source};
use super::resuming::{LARGEST_COUNT, Options, Snapshot, digest, or_default};
use super::terms::Terms;
use super::{Average, Budget, Common, PowerStep};
use crate::control::{Control, setters};
use crate::encoding::require;
use crate::error::{Error, Result, ensure, finite, non_negative};
use crate::linalg::{Factor, Symmetric};
use crate::memory::ensure_room;
use crate::model::{FiniteSum, Structure};
use crate::optim::{Checkpoint, Solution, Status, refuse_lasso};
use crate::sampling::{RowOrder, RowSampler, mix};

/// The default warm-up has this many rows for each parameter, which makes H₀ well conditioned.
const WARM_UP_ROWS: usize = 20;
/// A rare level has few rows, so the long steps before an average bias it. Sampling by leverage,
/// which is meant for such levels, takes this share of them.
const RARE_LEVELS: f64 = 0.75;
/// The relative asymmetry that rounding may have left in a given H₀.
const ASYMMETRY: f64 = 1e-9;

/// What a run has besides its iterate and its average.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct SavedPass {
    /// The rows in the blocks so far, and those that wait for their block or the warm-up to fill.
    seen: u64,
    carried: Option<Carried>,
    /// The mean weight of the first call's rows, by which later weights are measured.
    unit_weight: Option<f64>,
    /// The loss of the block that the safeguard checked last.
    checked_loss: f64,
    /// The Hessian, in one form or the other, once the warm-up is over.
    inverse: Option<SavedInverse>,
    sum: Option<SavedSum>,
}

/// One pass in blocks: x ← x − γₜ H̄ₜ⁻¹ ḡₜ, in O(Nd) with the default block size and probability.
///
/// H̄ = H/N_Z, where H = H₀ + Σₜ ln(t + 1)^w′ Σⱼ Zₜⱼ (ιₜⱼ e eᵀ + αₜⱼ Φₜⱼ Φₜⱼᵀ) and N_Z is the same
/// weighted count of its terms. Z is a coin flip, α Φ Φᵀ a term's Hessian at the estimate, and e
/// runs through the basis vectors. The inverse is kept up by Sherman–Morrison.
///
/// That is the method of arXiv:2311.17753, and what a given `step` or `hessian_probability` runs.
/// Without an average its default step is the block's share of the rows seen, which is 1/t with a
/// small offset. With one it falls as t^(−3/4).
///
/// With neither option, rows enter H with a probability that grows with their leverage, and before
/// their block's step. So the columns may be raw and have rare levels. A median has no such
/// columns, and keeps the coin flips.
///
/// A call reads each of its rows once. Under `resume`, the rows of a linear model or a median that
/// did not fill a block, or the warm-up, are kept in the checkpoint and open the next call.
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
        /// p: the chance that a row enters H. With a given step it is 1/d by default.
        hessian_probability: f64,
        /// w′; 2 by default.
        hessian_power: f64,
        /// c in ι = c · (rows in H)^−`ridge_power`. By default coordinate j has 0.01/(H̄₀⁻¹)ⱼⱼ,
        /// which cannot swamp a small eigenvalue, and under sampling by leverage nothing.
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

    fn options(&self) -> Options {
        vec![
            ("block_size", or_default(self.block_size)),
            ("block_growth", self.block_growth.to_string()),
            ("hessian_probability", or_default(self.hessian_probability)),
            ("hessian_power", self.hessian_power.to_string()),
            ("ridge", or_default(self.ridge)),
            ("ridge_power", self.ridge_power.to_string()),
            ("initial_hessian", or_default(self.initial_hessian.as_ref().map(digest))),
            ("warm_up", or_default(self.warm_up)),
            ("shuffle", self.shuffle.to_string()),
            ("safeguard", self.safeguard.to_string()),
        ]
    }

    fn check(&self, problem: &dyn FiniteSum, x: &[f64]) -> Result<()> {
        let Self { block_growth: growth, ridge_power, .. } = *self;
        refuse_lasso("streaming_newton", problem)?;
        ensure!(self.block_size != Some(0), "block_size", "must be at least 1, got 0");
        ensure!((0.0..=1.0).contains(&growth), "block_growth", "must be from 0 to 1, got {growth}");
        let probability = self.hessian_probability.unwrap_or(1.0);
        let valid = probability > 0.0 && probability <= 1.0;
        ensure!(valid, "hessian_probability", "must be above 0 and at most 1, got {probability}");
        let valid = (0.0..=0.5).contains(&ridge_power);
        ensure!(valid, "ridge_power", "must be from 0 to 0.5, got {ridge_power}");
        check_log_power("hessian_power", self.hessian_power)?;
        non_negative("ridge", self.ridge.unwrap_or_default())?;
        // An objective without factors is refused before anything large is allocated.
        let (noise, mut factor) = (vec![0.0; problem.factor_noise()], x.to_vec());
        let first = problem.term_hessian_factor(x, 0, &noise, &mut factor);
        if let Err(Error::Missing(what)) = first {
            let what =
                format!("an objective that provides no {what}, such as a network or callbacks");
            let remedy = "use sgd, adagrad or scors, or add a hessian_factor callback";
            return Err(Error::unsupported("streaming_newton", what, remedy));
        }
        first?;
        ensure_room("the inverse Hessian", 7.0 * (x.len() as f64).powi(2), "use sgd or adagrad")
    }

    fn blocks(&self, size: usize, d: usize, by_leverage: bool, rows: u64) -> Result<Blocks> {
        // The offsets keep the first steps stable when a block has few rows for its dimension.
        let share = size as f64 / d as f64;
        let step = match self.common.step {
            Some(step) => BlockStep::Power(step),
            None if self.common.average == Average::None => BlockStep::Share(d as f64),
            None => {
                let scale = share.powf(0.25).min(1.0) * if by_leverage { RARE_LEVELS } else { 1.0 };
                BlockStep::Power(PowerStep::new(scale, 0.75, share.recip())?)
            }
        };
        Ok(Blocks { size, growth: self.block_growth, rows, step })
    }

    /// H₀, if it does not come from a warm-up.
    fn given_hessian(&self, d: usize) -> Result<Option<Symmetric>> {
        let Some(given) = &self.initial_hessian else {
            let identity = || Symmetric::from_fn(d, |i, j| f64::from(i == j));
            return Ok((self.warm_up == Some(0)).then(identity));
        };
        let shape = given.dim();
        ensure!(shape == (d, d), "initial_hessian", "has shape {shape:?}, but needs ({d}, {d})");
        finite("initial_hessian", &given.iter().copied().collect::<Vec<_>>())?;
        let scale = |i: usize, j: usize| ASYMMETRY * (given[(i, i)] * given[(j, j)]).abs().sqrt();
        let symmetric =
            given.indexed_iter().all(|((i, j), x)| (x - given[(j, i)]).abs() <= scale(i, j));
        ensure!(symmetric, "initial_hessian", "must be symmetric");
        let hessian = Symmetric::from_fn(d, |i, j| given[(i, j)]);
        ensure!(Factor::new(&hessian).rank() == d, "initial_hessian", "must be positive definite");
        Ok(Some(hessian))
    }

    fn run(
        &self,
        problem: &dyn FiniteSum,
        mut saved: Snapshot,
        control: &Control,
    ) -> Result<Solution> {
        self.check(problem, &saved.x)?;
        let mut pass = saved.pass.take().unwrap_or_default();
        require(pass.seen < LARGEST_COUNT && saved.n_iter <= pass.seen, "a wrong count of rows")?;
        let reweighted = carried::reweighted(problem, &mut pass.unit_weight)?;
        let problem = reweighted.as_ref().map_or(problem, |glm| glm);
        let waiting = pass.carried.take();
        let carried = waiting.as_ref().map(|rows| rows.objective(problem)).transpose()?;
        let source = Source { problem, carried: carried.as_deref() };

        let (d, available) = (problem.dim(), source.carried_terms().end);
        let order = if self.shuffle { RowOrder::Shuffled } else { RowOrder::Sequential };
        let seed = match pass.seen + source.carried_terms().len() as u64 {
            0 => self.common.seed,
            earlier => mix(self.common.seed, earlier),
        };
        let rows = RowSampler::new(problem.n_samples(), order, seed)?;
        let upcoming = || source.carried_terms().chain(rows.first_pass());

        let (mut size, mut warm_up) = (self.block_size.unwrap_or(d), Vec::new());
        let mut too_few = None;
        if pass.inverse.is_none() && pass.sum.is_none() {
            let wanted = self.warm_up.unwrap_or(WARM_UP_ROWS * d);
            let wanted = if self.initial_hessian.is_some() { 0 } else { wanted };
            warm_up.extend(upcoming().take(wanted));
            too_few = (available < wanted.max(size)).then(|| upcoming().collect());
            size = size.min(available);
        }
        let by_leverage = self.hessian_probability.is_none()
            && self.common.step.is_none()
            && !matches!(problem.structure(), Structure::Median(_));
        let blocks = self.blocks(size, d, by_leverage, pass.seen + available as u64)?;
        let (inverse, sum) = (pass.inverse.take(), pass.sum.take());
        let call = Call { options: self, source, blocks, pass, too_few, warm_start: None };
        if by_leverage {
            let mut gain = Leveraged::new(self, source, &saved.x, sum, &warm_up, control)?;
            Call { warm_start: gain.warm_start.take(), ..call }.run(gain, rows, saved, control)
        } else {
            let gain = InverseHessian::new(self, source, &saved.x, inverse, &warm_up, control)?;
            call.run(gain, rows, saved, control)
        }
    }
}

super::resumable_solver!(StreamingNewton, name: "streaming_newton");

/// One call's share of a run.
struct Call<'a> {
    options: &'a StreamingNewton,
    source: Source<'a>,
    blocks: Blocks,
    pass: SavedPass,
    /// All the terms so far, if they fill neither the warm-up nor a block.
    too_few: Option<Vec<usize>>,
    warm_start: Option<Vec<f64>>,
}

impl Call<'_> {
    /// The answer uses every row. The checkpoint is from before the rows that were too few, and
    /// keeps those, so that the next call puts them in the block where one whole run would.
    fn run(
        self,
        gain: impl Gain,
        rows: RowSampler,
        mut saved: Snapshot,
        control: &Control,
    ) -> Result<Solution> {
        let Self { options, source, blocks, pass, too_few, warm_start } = self;
        let (common, problem) = (&options.common, source.problem);
        let iterations = blocks.count(saved.n_iter, pass.seen);
        let batch_size = (blocks.rows - pass.seen).div_ceil(iterations) as usize;
        let budget = Budget::new(iterations, &saved, batch_size);
        let terms = Terms::new(problem, rows);
        let mut method = Conditioned::new(source, terms, blocks, gain, common, &mut saved)?;
        (method.seen, method.warm_start) = (pass.seen, warm_start);
        method.safeguard = options.safeguard.then_some(pass.checked_loss);
        let mut solution = common.drive(problem, &mut method, budget, control)?;
        if solution.status != Status::Completed {
            return Ok(solution);
        }

        let early = match too_few {
            Some(terms) => Some((Cut { saved: saved.clone(), seen: 0, safeguard: None }, terms)),
            None => method.before_short_block.take().map(|cut| (cut, method.block.clone())),
        };
        let carried = early.as_ref().map_or(Ok(None), |(_, terms)| Carried::of(source, terms))?;
        let cut = early.filter(|_| carried.is_some()).map_or_else(|| method.cut(), |(cut, _)| cut);
        let mut saved = saved.with_state_of(cut.saved);
        saved.pass = Some(SavedPass {
            seen: cut.seen,
            carried,
            unit_weight: pass.unit_weight,
            checked_loss: cut.safeguard.unwrap_or_default(),
            ..saved.pass.take().unwrap_or_default()
        });
        solution.checkpoint = Some(Checkpoint::new(&saved));
        Ok(solution)
    }
}
