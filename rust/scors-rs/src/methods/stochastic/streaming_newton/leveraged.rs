//! A Hessian whose rows are sampled by their leverage, for raw columns and rare levels.
//!
//! A row of block t has weight ω = ln(t + 1)^w′, and W is the weight of all rows so far. The row
//! enters H with probability p = min(1, 1/d + κ ω ℓ / W) and weight ω/p, where ℓ is its leverage
//! under H̄ = H/W. That is O(N/d + d log N) rows in all, and a sketch gives each ℓ in O(d).
//!
//! A block enters H before its step, and the default step is its share of W. So this is weighted
//! recursive least squares, in which the first row of a level is fitted and not overshot. H is
//! factored anew when it has changed enough, which is cheaper than following its inverse row by
//! row.
//!
//! Under a log link, a row with an extreme value can arrive with a mean far too large, whose
//! curvature would freeze a coefficient for good. So an influential row enters as its quadratic at
//! the end of its own implicit step.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::coin_flips::Factors;
use super::{SavedPass, StreamingNewton};
use crate::control::Control;
use crate::design::GramSum;
use crate::encoding::{Floats, require};
use crate::error::{Error, Result};
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{Factor, Symmetric, moved};
use crate::methods::stochastic::averaging::log_weight;
use crate::methods::stochastic::conditioned::{Block, Gain, Source};
use crate::methods::stochastic::resuming::{Snapshot, flatten, unflatten};
use crate::methods::stochastic::row_curvature::{Measure, Scan, empty_sum, factor_and_sketch};
use crate::model::{Link, Regulariser, Structure};
use crate::sampling::{Generator, Purpose, generator, mix, restored};

/// κ. A row changes H by at most 1/κ in any direction, which costs about 1/(2κ) noise floors.
const OVERSAMPLING: f64 = 16.0;
/// H is factored anew when W has grown by this factor, which only slowly adds to the count.
const GROWTH: f64 = 1.25;
/// So it is too if a step would take this share of one row's residual, since a few rows like it
/// would overshoot.
const INFLUENTIAL: f64 = 0.25;
/// A row with this many times the mean leverage is unusual. H is also factored anew when such
/// rows, in one direction, could have doubled it; the noise of a sketch does not go so far.
const UNUSUAL: f64 = 8.0;
/// Under a log or logit link no row moves its own linear predictor by more than this, beyond
/// which its curvature no longer holds.
const PREDICTOR_CHANGE: f64 = 1.0;
/// The start is far off if the warm-up's rows are best fitted beyond this many Newton steps.
/// Lengths grow by the factor, up to the longest, beyond which an exponential would have
/// overflowed.
const LONG_STEP: f64 = 2.0;
const SEARCH_FACTOR: f64 = 1.5;
const LONGEST_STEP: f64 = 1000.0;
const WARM_UP_ROUNDS: usize = 6;

/// How far the sums have come.
#[derive(Clone, Serialize, Deserialize)]
struct Tally {
    /// W, now and when H was last factored.
    weight: f64,
    factored_weight: f64,
    /// The rows, at the same two times.
    rows: u64,
    factored_rows: u64,
    /// The multiple of the identity that ι has added.
    iota: f64,
    /// The influence of unusual rows since H was factored.
    unusual: f64,
    /// The curvatures of all rows, added up. A warm-up counts as d rows.
    #[serde(default)]
    curvature: f64,
    coin: Generator,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedSum {
    tally: Tally,
    /// H when it was factored and what has entered since, without the penalty.
    factored: Floats,
    waiting: Floats,
    /// The multiple of the identity that ι had added by then.
    factored_iota: f64,
    noise: Generator,
}

pub(super) struct Leveraged<'a> {
    options: &'a StreamingNewton,
    source: Source<'a>,
    /// For a linear model, a scan of its own rows.
    scan: Option<Scan<'a>>,
    factors: Factors<'a>,
    tally: Tally,
    factored: Symmetric,
    factored_iota: f64,
    waiting: Symmetric,
    picked: GramSum,
    /// Of H̄.
    factor: Factor,
    sketch: Vec<f64>,
    /// A better point than the start, if the warm-up found that far off.
    pub warm_start: Option<Vec<f64>>,
}

/// The rule by which one block's rows enter H.
struct Sampling {
    /// ω, ω/W, and the step over the block's size.
    weight: f64,
    share: f64,
    step: f64,
    dim: f64,
    saturates: bool,
    is_stale: bool,
}

impl Sampling {
    /// The factor with which a row enters H, if it does. It may raise the row's curvature.
    fn enter(&mut self, row: &mut Measure, tally: &mut Tally) -> Option<f64> {
        let coin: f64 = tally.coin.random();
        tally.curvature += row.curvature;
        let pull = if self.saturates { row.score / PREDICTOR_CHANGE } else { 0.0 };
        let influence = self.step * row.leverage;
        if influence > INFLUENTIAL || self.step * pull * row.variance > 1.0 {
            // With this curvature in H, the row's own step neither overshoots nor goes too far.
            let needed = (self.step * row.curvature.max(pull) - row.variance.recip()) / self.share;
            (row.curvature, self.is_stale) = (row.curvature.max(needed), true);
            return Some(self.weight);
        }
        if row.leverage > UNUSUAL * self.dim {
            tally.unusual += influence;
        }
        let chance = (self.dim.recip() + OVERSAMPLING * self.share * row.leverage).min(1.0);
        (coin < chance).then(|| self.weight / chance)
    }
}

fn new_sum(source: Source) -> GramSum {
    match source.problem.structure() {
        Structure::Linear(glm) => empty_sum(glm),
        _ => GramSum::new(source.problem.dim(), 1),
    }
}

impl<'a> Leveraged<'a> {
    pub(super) fn new(
        options: &'a StreamingNewton,
        source: Source<'a>,
        x: &[f64],
        saved: Option<SavedSum>,
        warm_up: &[usize],
        control: &Control,
    ) -> Result<Self> {
        let (d, seed) = (x.len(), options.common.seed);
        let coin = generator(seed, Purpose::Uniforms);
        let given = options.given_hessian(d)?;
        // A warm-up stands for d rows, since its own rows will enter H again at a better point.
        let weight = if given.is_some() { 1.0 } else { d as f64 };
        let (factored_weight, iota, rows, unusual) = (weight, 0.0, 0, 0.0);
        let mut gain = Self {
            options,
            source,
            scan: match source.problem.structure() {
                Structure::Linear(glm) => Some(Scan::new(glm, x, &[])),
                _ => None,
            },
            factors: Factors::new(source, seed),
            tally: Tally {
                weight,
                factored_weight,
                rows,
                factored_rows: rows,
                iota,
                unusual,
                curvature: 0.0,
                coin,
            },
            factored: given.unwrap_or_else(|| Symmetric::zeros(d)),
            factored_iota: 0.0,
            waiting: Symmetric::zeros(d),
            picked: new_sum(source),
            factor: Factor::new(&Symmetric::zeros(1)),
            sketch: Vec::new(),
            warm_start: None,
        };
        if let Some(SavedSum { tally, factored, waiting, factored_iota, noise }) = saved {
            require(tally.factored_weight > 0.0, "a wrong weight")?;
            gain.factored = unflatten(factored, d)?;
            gain.waiting = unflatten(waiting, d)?;
            (gain.tally, gain.factored_iota) = (tally, factored_iota);
            gain.factors.rng = restored(noise)?;
        } else {
            gain.warm_start = gain.warm_up(warm_up, x, control)?;
        }
        gain.factorise();
        Ok(gain)
    }

    /// Makes H₀ from `terms`. Down an exponential a Newton step falls far short, and the huge
    /// curvature there would stay in H for good. So such a start is first moved, and then returned.
    fn warm_up(
        &mut self,
        terms: &[usize],
        start: &[f64],
        control: &Control,
    ) -> Result<Option<Vec<f64>>> {
        let (mut x, scale) = (start.to_vec(), self.tally.weight / terms.len() as f64);
        for round in (0..WARM_UP_ROUNDS).filter(|_| !terms.is_empty()) {
            let mut gradient = vec![0.0; x.len()];
            let may_move =
                self.scan.is_some() && self.options.safeguard && round + 1 < WARM_UP_ROUNDS;
            self.sketch.clear();
            self.tally.curvature = 0.0;
            let enter = |row: &mut Measure, tally: &mut Tally| {
                tally.curvature += scale * row.curvature;
                Some(scale)
            };
            self.visit((terms, &x, 0.0), may_move.then_some(&mut gradient), control, enter)?;
            self.factored = std::mem::replace(&mut self.picked, new_sum(self.source)).finish();
            if !self.factored.is_finite() {
                return Err(Error::overflow());
            }
            match may_move.then(|| self.long_step(terms, &x, gradient)).transpose()?.flatten() {
                Some(further) => x = further,
                None => break,
            }
        }
        Ok((x != start).then_some(x))
    }

    /// The best point along Newton's direction for `terms`, if it is a [`LONG_STEP`] away.
    fn long_step(
        &mut self,
        terms: &[usize],
        x: &[f64],
        mut gradient: Vec<f64>,
    ) -> Result<Option<Vec<f64>>> {
        let penalty = Regulariser::of(self.source.problem);
        penalty.add_ridge_gradient(x, &mut gradient);
        self.factorise();
        let direction = self.factor.solve(&gradient);
        let loss = |length: f64| self.source.loss(terms, &moved(x, -length, &direction), &penalty);
        let (mut length, mut least) = (1.0, loss(1.0)?);
        // A loss that never rises again is that of separated rows, which have no best point.
        while length < LONGEST_STEP {
            let next = loss(SEARCH_FACTOR * length)?;
            if next > least || next.is_nan() {
                return Ok((length > LONG_STEP).then(|| moved(x, -length, &direction)));
            }
            (length, least) = (SEARCH_FACTOR * length, next);
        }
        Ok(None)
    }

    /// Lets `enter` decide on each term, and adds the terms' mean gradient to `gradient`. Each term
    /// will move `x` by `step` times H̄⁻¹ times its gradient.
    fn visit(
        &mut self,
        (terms, x, step): (&[usize], &[f64], f64),
        mut gradient: Option<&mut [f64]>,
        control: &Control,
        mut enter: impl FnMut(&mut Measure, &mut Tally) -> Option<f64>,
    ) -> Result<()> {
        let Self { source, factors, tally, picked, sketch, .. } = self;
        let (d, share) = (x.len(), (terms.len() as f64).recip());
        let Some(own) = &mut self.scan else {
            let mut term = vec![0.0; d];
            for &k in terms {
                if let Some(gradient) = &mut gradient {
                    source.problem.term_gradient(x, k, &mut term)?;
                    add_scaled(share, &term, gradient);
                }
                let curvature = factors.draw(x, k)?;
                let along = |s: &[f64]| inner(s, &factors.factor[..d]).powi(2);
                let variance: f64 = sketch.chunks_exact(d).map(along).sum();
                let leverage = curvature * variance;
                let mut row = Measure { score: 0.0, curvature, variance, leverage };
                if let Some(scale) = enter(&mut row, tally) {
                    let weight = scale * row.curvature;
                    dispatch!(|simd| picked.add_dense(simd, 0, &factors.factor, weight));
                }
                control.poll()?;
            }
            return Ok(());
        };
        own.move_to(x, sketch);
        let mut is_carried = terms.first().is_some_and(|k| source.carried_terms().contains(k));
        for (objective, terms) in source.split(terms) {
            let Structure::Linear(glm) = objective.structure() else { continue };
            let mut other = std::mem::take(&mut is_carried).then(|| Scan::new(glm, x, sketch));
            let (scan, width) = (other.as_mut().unwrap_or(own), glm.model.standardisation.width());
            let is_exponential = glm.model.family.facts().link == Link::Log;
            // A row of a new level could go any distance, but stops where its score is a usual one.
            let largest_gain = (tally.rows as f64 + d as f64) / tally.curvature;
            scan.visit(terms.into_iter(), Some(picked), control, |scan, i, _| {
                let (mut row, mut replaced) = (scan.measure(i), None);
                if is_exponential && step * row.leverage > INFLUENTIAL && largest_gain.is_finite() {
                    let gain = (step * row.variance).min(largest_gain);
                    let (score, distance) = scan.look_ahead(i, &mut row, gain);
                    // The row may go as far as that, however much it is.
                    row.score /= (distance / PREDICTOR_CHANGE).max(1.0);
                    replaced = Some(score);
                }
                for (c, block) in
                    gradient.iter_mut().flat_map(|g| g.chunks_exact_mut(width)).enumerate()
                {
                    let score = replaced.unwrap_or_else(|| scan.score(i, c));
                    dispatch!(|simd| scan.row(i).add_to(simd, share * score, block));
                }
                if let Some(scale) = enter(&mut row, tally) {
                    scan.pick(i, row, scale);
                }
            })?;
        }
        Ok(())
    }

    fn collect(&mut self) {
        let picked = std::mem::replace(&mut self.picked, new_sum(self.source));
        self.waiting.add(1.0, &picked.finish());
    }

    fn factorise(&mut self) {
        let (weight, l2) = (self.tally.factored_weight, Regulariser::of(self.source.problem).l2);
        let mut mean = Symmetric::zeros(l2.len());
        mean.add(weight.recip(), &self.factored);
        mean.add_diagonal(
            &l2.iter().map(|l2| l2 + self.factored_iota / weight).collect::<Vec<_>>(),
        );
        let seed = mix(self.options.common.seed, self.tally.factored_rows);
        (self.factor, self.sketch) = factor_and_sketch(self.source.problem, mean, seed);
    }

    fn block_weight(&self, t: u64) -> f64 {
        log_weight(pulp::Scalar::new(), t, self.options.hessian_power)
    }
}

impl Gain for Leveraged<'_> {
    const READS_ROWS: bool = true;

    fn apply(&mut self, _: u64, gradient: &[f64], out: &mut [f64]) {
        out.copy_from_slice(&self.factor.solve(gradient));
    }

    fn read(&mut self, block: Block, gradient: &mut [f64], control: &Control) -> Result<()> {
        let (d, size, weight) =
            (block.x.len(), block.terms.len() as f64, self.block_weight(block.t));
        let (tally, dim) = (&mut self.tally, d as f64);
        tally.weight += weight * size;
        tally.rows = tally.rows.saturating_add(block.terms.len() as u64);
        // As under coin flips, one row in d counts towards ι, and each adds to one coordinate.
        let decay = (1.0 + tally.rows as f64 / dim).powf(-self.options.ridge_power);
        tally.iota += weight * size / dim * self.options.ridge.unwrap_or_default() * decay;
        let structure = self.source.problem.structure();
        let mut sampling = Sampling {
            weight,
            share: weight / tally.weight,
            step: block.step / size,
            dim,
            saturates: matches!(structure, Structure::Linear(glm) if glm.model.family.saturates()),
            is_stale: tally.weight > GROWTH * tally.factored_weight,
        };
        let step = sampling.step;
        let enter = |row: &mut Measure, tally: &mut Tally| sampling.enter(row, tally);
        self.visit((block.terms, block.x, step), Some(gradient), control, enter)?;
        if sampling.is_stale || self.tally.unusual > 1.0 {
            self.collect();
            let waiting = std::mem::replace(&mut self.waiting, Symmetric::zeros(d));
            // Curvature that overflows comes with a gradient that does, which ends the run.
            if waiting.is_finite() {
                self.factored.add(1.0, &waiting);
            }
            let tally = &mut self.tally;
            (tally.factored_weight, tally.factored_rows) = (tally.weight, tally.rows);
            (self.factored_iota, tally.unusual) = (tally.iota, 0.0);
            self.factorise();
        }
        Ok(())
    }

    fn share(&self, t: u64, size: u64, _: u64, _: f64) -> f64 {
        let weight = self.block_weight(t) * size as f64;
        weight / (self.tally.weight + weight)
    }

    fn save(&mut self, saved: &mut Snapshot) {
        self.collect();
        let sum = SavedSum {
            tally: self.tally.clone(),
            factored: flatten(&self.factored),
            waiting: flatten(&self.waiting),
            factored_iota: self.factored_iota,
            noise: self.factors.rng.clone(),
        };
        saved.pass = Some(SavedPass { sum: Some(sum), ..SavedPass::default() });
    }

    fn cells(&self, block_size: usize) -> usize {
        let d = self.factored.side();
        2 * d * d + self.sketch.len() * block_size
    }
}
