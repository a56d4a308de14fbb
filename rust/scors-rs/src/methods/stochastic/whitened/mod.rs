//! SCORS and SGD with their default step: the papers' recursions in whitened coordinates.
//!
//! With L Lᵀ near H⁻¹, SCORS steps along L V, which still takes one directional derivative, and
//! SGD along L Lᵀ g. L is measured anew whenever the count of steps has doubled, which begins an
//! epoch. Nothing depends on how long the run will be, so a run can be cut anywhere.

mod differences;
mod linear;
mod measured;
mod sample;
mod steps;
mod whitening;

use serde::{Deserialize, Serialize};

use self::differences::{Oracle, Prober};
use self::linear::{Importance, Shape};
use self::sample::Sample;
use self::whitening::{Spectrum, Whitening};
use super::averaging::Averager;
use super::resuming::{Resumable, Snapshot, flatten, unflatten};
use super::row_curvature::SKETCH;
use super::scors::Law;
use super::terms::Terms;
use super::{Average, Common, PowerStep};
use crate::control::Control;
use crate::encoding::{Floats, packed, require};
use crate::error::{Error, Result};
use crate::kernels::dispatch;
use crate::kernels::vector::inner;
use crate::memory::ensure_room;
use crate::model::{FiniteSum, Glm, Link, Regulariser, Structure, null_intercepts};
use crate::optim::{Method, OVERHEAD_CELLS, Status, stride_for};
use crate::sampling::{Direction, RowOrder, mix};

/// Up to these dimensions L is a whole matrix: for a linear model on dense rows, where a step still
/// costs O(d) and an epoch O(d³) besides, and for any other objective.
const FULL_DENSE_DIM: usize = 512;
const FULL_DIM: usize = 128;
/// Up to this dimension an objective that is not linear is measured, at about 100 d calls an epoch.
const PROBED_DIM: usize = 1024;
/// The first epoch has this many terms for each parameter. A linear model's has at least this
/// share of a pass of whole gradients too, since each epoch costs a pass.
const FIRST_EPOCH: f64 = 32.0;
const FIRST_SHARE: f64 = 1.0 / 128.0;
/// Once the epochs are long, measuring takes at most this share of as many calls as the steps.
const SURVEY_SHARE: f64 = 0.25;
/// c in the step c/n. It would be best at 1, but fails below ½, and the Hessian is only estimated.
const LAST_ITERATE: f64 = 1.5;
/// The same constant for steps that fall as n^(−2/3). Intervals cover too rarely if small steps mix
/// slowly, or if large ones bias the mean.
const AVERAGED: f64 = 1.0;
const WITH_INTERVALS: f64 = 3.0;
/// Near the optimum an epoch's steps add up to about the root of their summed squares. If the
/// square of their sum is beyond this many times that, they were too short.
const COHERENT: f64 = 16.0;
/// The most that a step of SGD changes a typical linear predictor, under a link that saturates.
/// SCORS takes d steps for one of those, whose squares add up.
const PREDICTOR_CHANGE: f64 = 0.25;

/// A network's curvature changes faster than it can be measured.
pub(super) fn can_whiten(problem: &dyn FiniteSum) -> bool {
    match problem.structure() {
        Structure::Linear(_) => true,
        Structure::Network => false,
        Structure::General | Structure::Median(_) => problem.dim() <= PROBED_DIM,
    }
}

/// Under a log link, zero can be many units from the mean response, and the steps would have shrunk
/// before they got there. So a start of zeros gets the null model's intercept.
fn start_at_the_mean(glm: &Glm, x: &mut [f64]) {
    let (family, has_intercept) = (glm.model.family, glm.model.standardisation.intercept);
    if family.facts().link == Link::Log && has_intercept && x.iter().all(|&x| x == 0.0) {
        x[0] = Some(null_intercepts(family, &glm.data)[0]).filter(|b| b.is_finite()).unwrap_or(0.0);
    }
}

/// All that an epoch has measured and summed.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Epoch {
    /// The iterations made when it began, and when it will end.
    start: u64,
    end: u64,
    whitening: Whitening,
    /// The step for one row, as a function of the rows since the start, and the rows that it takes
    /// to have gone before.
    step: [f64; 3],
    clock: f64,
    largest_eigenvalue: f64,
    /// For a linear model: where it was measured, the Hessian if that whitens, and a sketch of it.
    #[serde(with = "packed")]
    anchor: Vec<f64>,
    hessian: Option<Floats>,
    #[serde(with = "packed")]
    sketch: Vec<f64>,
    /// For any other objective, what it provides, its parameters' own scales, and the terms to
    /// measure.
    oracle: Option<Oracle>,
    #[serde(with = "packed")]
    scales: Vec<f64>,
    sample: Sample,
    /// The longest whitened step.
    radius: f64,
    /// The sum of the whitened steps, and of their squared lengths.
    #[serde(with = "packed")]
    drift: Vec<f64>,
    squares: f64,
    /// The sum of steps times gradients that SGD has not yet applied, and of those steps.
    #[serde(with = "packed")]
    pending: Vec<f64>,
    pending_step: f64,
    /// The whitened sum of gradients that adaptive directions follow.
    #[serde(with = "packed")]
    guide: Vec<f64>,
    /// On sparse rows: the sum of SGD's steps, and for each coordinate that sum and the average's
    /// weight when it was last brought up to date. They are empty on dense rows.
    elapsed: f64,
    #[serde(with = "packed")]
    penalised_until: Vec<f64>,
    #[serde(with = "packed")]
    averaged_until: Vec<f64>,
}

impl Epoch {
    /// An epoch of no length, before the first.
    fn empty(dim: usize, is_lazy: bool, oracle: Option<Oracle>) -> Self {
        let (zeros, lazy) = (vec![0.0; dim], vec![0.0; if is_lazy { dim } else { 0 }]);
        Self {
            start: 0,
            end: 0,
            whitening: Whitening::scaling(vec![1.0; dim]),
            step: [1.0, 0.0, 0.0],
            clock: 0.0,
            largest_eigenvalue: 1.0,
            anchor: zeros.clone(),
            hessian: None,
            sketch: Vec::new(),
            oracle,
            scales: vec![1.0; dim],
            sample: Sample::default(),
            radius: f64::INFINITY,
            drift: zeros.clone(),
            squares: 0.0,
            pending: zeros.clone(),
            pending_step: 0.0,
            guide: zeros,
            elapsed: 0.0,
            penalised_until: lazy.clone(),
            averaged_until: lazy,
        }
    }

    fn check(&self, dim: usize, n_iter: u64, is_linear: bool) -> Result<()> {
        let is_lazy = self.is_lazy();
        let lazy = if is_lazy { dim } else { 0 };
        let is_valid = (self.start..=self.end).contains(&n_iter)
            && self.end > 0
            && self.whitening.has_dim(dim)
            && [&self.anchor, &self.scales, &self.drift, &self.pending, &self.guide]
                .iter()
                .all(|v| v.len() == dim)
            && [self.penalised_until.len(), self.averaged_until.len()] == [lazy; 2]
            && self.oracle.is_none() == is_linear
            && self.sketch.len() == if is_linear { SKETCH * dim } else { 0 }
            && !(is_lazy && (self.whitening.is_full() || !is_linear));
        require(is_valid, "a wrong epoch")
    }

    #[inline(always)]
    fn is_lazy(&self) -> bool {
        !self.penalised_until.is_empty()
    }
}

pub(super) struct Whitened<'a> {
    problem: &'a dyn FiniteSum,
    common: &'a Common,
    terms: Terms<'a>,
    law: Law,
    /// How much the direction multiplies a gradient's mean square by.
    variance: f64,
    batch_size: usize,
    shape: Shape,
    /// Whether rows are drawn by their importance.
    is_weighted: bool,
    penalty: Regulariser,
    is_penalised: bool,
    x: Vec<f64>,
    n: u64,
    averager: Averager,
    epoch: Epoch,
    step: PowerStep,
    importance: Importance,
    scratch: steps::Scratch,
}

impl<'a> Whitened<'a> {
    /// SCORS along `direction`, or without one SGD.
    pub(super) fn new(
        problem: &'a dyn FiniteSum,
        direction: Option<&Direction>,
        batch_size: usize,
        common: &'a Common,
        saved: &mut Snapshot,
        control: &Control,
    ) -> Result<Self> {
        let glm = if let Structure::Linear(glm) = problem.structure() { Some(glm) } else { None };
        if let Some(glm) = glm.filter(|_| saved.n_iter == 0) {
            start_at_the_mean(glm, &mut saved.x);
        }
        let (x, penalty, dim) = (saved.x.clone(), Regulariser::of(problem), problem.dim());
        // Given probabilities are those of the problem's own coordinates and of uniform rows, and
        // soft thresholding works coordinate by coordinate. So these two only scale.
        let is_given = matches!(direction, Some(Direction::Weighted(_)));
        let is_sparse = glm.is_some_and(|glm| glm.data.x.is_sparse());
        let has_matrix = dim <= if glm.is_some() && !is_sparse { FULL_DENSE_DIM } else { FULL_DIM };
        let mut is_full = has_matrix && !is_given && !penalty.has_kinks();
        let is_dense_law = matches!(direction, Some(Direction::Gaussian | Direction::Spherical));
        let epoch = match saved.epoch.take() {
            Some(epoch) => {
                epoch.check(dim, saved.n_iter, glm.is_some())?;
                is_full = if glm.is_some() { epoch.whitening.is_full() } else { is_full };
                require(!(is_full && penalty.has_kinks()), "a wrong whitening")?;
                epoch
            }
            None => {
                require(saved.n_iter == 0, "no epoch")?;
                let oracle = match (glm, direction) {
                    (Some(_), _) => None,
                    (None, None) => Some(Oracle::Gradient),
                    (None, Some(_)) => Some(Oracle::for_directions(problem, &x)?),
                };
                Epoch::empty(dim, is_sparse && !is_full && !is_dense_law, oracle)
            }
        };
        let has_intercept = glm.is_some_and(|glm| glm.model.standardisation.intercept);
        let terms = Terms::drawn(problem, common, saved)?;
        let mut run = Self {
            problem,
            common,
            law: Law::Identity,
            variance: direction.map_or(1.0, |direction| direction.variance_factor(dim)),
            batch_size,
            shape: Shape {
                has_matrix,
                is_full,
                is_centred: has_intercept && !is_given && !epoch.is_lazy(),
            },
            is_weighted: glm.is_some() && !is_given && common.order == RowOrder::Replacement,
            is_penalised: problem.penalty().l1 > 0.0 || problem.penalty().l2 > 0.0,
            penalty,
            n: saved.n_iter,
            averager: Averager::new(common, saved)?,
            step: PowerStep::restore(epoch.step)?,
            importance: Importance::default(),
            scratch: steps::Scratch::new(dim, dim / terms.width),
            terms,
            epoch,
            x,
        };
        if let Some(glm) = glm {
            let needed = 10.0 * glm.n_samples() as f64;
            ensure_room("the rows' leverages", needed, "give a step of your own")?;
        }
        match glm {
            _ if run.epoch.end == 0 => run.begin_epoch(control)?,
            Some(glm) => {
                run.draw_by(Importance::new(glm, &run.epoch.anchor, &run.epoch.sketch, control)?);
            }
            None if run.epoch.sample.is_from(problem.n_samples()) => {}
            None => run.epoch.sample = Sample::new(problem.n_samples()),
        }
        if let Some(direction) = direction {
            let whiten = |gradient: &[f64]| {
                let mut whitened = vec![0.0; dim];
                run.epoch.whitening.whiten(pulp::Scalar::new(), gradient, &mut whitened);
                whitened
            };
            run.law = Law::new(problem, direction, common.seed, whiten, saved, control)?;
        }
        Ok(run)
    }

    fn draw_by(&mut self, importance: Importance) {
        if self.is_weighted {
            self.terms.sampler.tickets = importance.tickets();
        }
        self.importance = importance;
    }

    fn begin_epoch(&mut self, control: &Control) -> Result<()> {
        self.settle_all();
        let (size, dim) = (self.batch_size as f64, self.x.len() as f64);
        let Epoch { start, clock, drift, squares, .. } = &self.epoch;
        let coherence = inner(drift, drift) / squares;
        let rewind = if coherence > COHERENT { COHERENT / coherence } else { 1.0 };
        let clock = (clock + (self.n - start) as f64 * size) * rewind;
        let pass = if self.terms.is_linear() { self.problem.n_samples() as f64 } else { 0.0 };
        let first = (FIRST_EPOCH * dim).max(FIRST_SHARE * self.variance.min(dim) * pass);
        let length = if self.n == 0 { (first / size).ceil() as u64 } else { self.n };

        let spectrum = self.survey(length as f64 * size, control)?;
        let end = self.n.saturating_add(length);
        self.step = self.schedule(spectrum, clock, end as f64 * size);
        let epoch = &mut self.epoch;
        (epoch.start, epoch.end, epoch.clock, epoch.step) = (self.n, end, clock, self.step.save());
        (epoch.squares, epoch.largest_eigenvalue) = (0.0, spectrum.largest);
        epoch.drift.fill(0.0);
        Ok(())
    }

    /// Measures the objective for an epoch that will read `rows` terms.
    fn survey(&mut self, rows: f64, control: &Control) -> Result<Spectrum> {
        let (epoch, is_first) = (&mut self.epoch, self.n == 0);
        let seed = mix(self.common.seed, self.n);
        let Structure::Linear(glm) = self.problem.structure() else {
            let oracle = epoch.oracle.unwrap_or(Oracle::Gradient);
            let calls = SURVEY_SHARE * rows * if oracle == Oracle::Value { 2.0 } else { 1.0 };
            let sample =
                std::mem::replace(&mut epoch.sample, Sample::new(self.problem.n_samples()));
            let Epoch { whitening, radius, scales, .. } = &*epoch;
            let earlier =
                differences::Earlier { whitening, radius: *radius, scales, sample: &sample };
            let earlier = (!is_first).then_some(earlier);
            let mut prober = Prober::new(self.problem, oracle, &self.x, seed);
            let found = prober.survey(earlier, calls as usize, self.shape.is_full, control)?;
            (epoch.whitening, epoch.radius, epoch.scales) =
                (found.whitening, found.radius, found.scales);
            return Ok(found.spectrum);
        };
        let hessian =
            epoch.hessian.take().map(|values| unflatten(values, self.x.len())).transpose()?;
        let earlier =
            linear::Earlier { whitening: &epoch.whitening, hessian, importance: &self.importance };
        let earlier = (!is_first).then_some(earlier);
        let found = linear::survey(glm, &self.x, self.shape, earlier, seed, control)?;
        (epoch.whitening, epoch.sketch) = (found.whitening, found.sketch);
        (epoch.anchor, epoch.hessian) = (self.x.clone(), found.hessian.as_ref().map(flatten));
        if self.is_weighted {
            self.terms.discard_drawn();
        }
        // Under a log or logit link the curvature holds only while the predictors change little.
        let radius = PREDICTOR_CHANGE * (found.importance.curvature / self.variance).sqrt();
        let is_limited = glm.model.family.saturates() && radius.is_normal();
        epoch.radius = if is_limited { radius } else { f64::INFINITY };
        self.draw_by(found.importance);
        Ok(found.spectrum)
    }

    /// The step holds its largest stable size γ₀ for n₀ = c/(μγ₀) rows, and then falls as 1/n, or
    /// as n^(−2/3) under an average. If the least eigenvalue μ is tiny or unknown that would
    /// outlast the run, so n₀ is at most c √(`rows`/γ₀), which gives the usual rate without strong
    /// convexity.
    fn schedule(&self, spectrum: Spectrum, clock: f64, rows: f64) -> PowerStep {
        let Spectrum { term, largest, least } = spectrum;
        let first = (2.0 * term * self.variance + self.batch_size as f64 * largest).recip();
        let (power, constant) = match self.common.average {
            Average::None => (1.0, LAST_ITERATE),
            _ if self.common.random_scaling => (2.0 / 3.0, WITH_INTERVALS),
            _ => (2.0 / 3.0, AVERAGED),
        };
        let horizon = (rows / first).sqrt().max(first.recip());
        let held = constant * least.map_or(horizon, |least| horizon.min((first * least).recip()));
        PowerStep { offset: held + clock, ..PowerStep::starting_at(first, power, held) }
    }
}

impl Method for Whitened<'_> {
    fn advance(&mut self, count: u64, control: &Control) -> Result<Option<Status>> {
        let end = self.n + count;
        while self.n < end {
            if self.n == self.epoch.end {
                if !self.x.iter().all(|x| x.is_finite()) {
                    return Ok(Some(Status::Diverged));
                }
                match self.begin_epoch(control) {
                    // The curvature was finite at the start, so it is the iterate that overflows.
                    Err(Error::Invalid { .. }) => return Ok(Some(Status::Diverged)),
                    outcome => outcome?,
                }
            }
            let count = end.min(self.epoch.end) - self.n;
            dispatch!(|simd| self.steps(simd, count))?;
        }
        Ok(None)
    }

    fn stride(&self) -> u64 {
        let (dim, rows) =
            (self.x.len(), self.batch_size * (4 * self.terms.cells() + OVERHEAD_CELLS));
        if self.epoch.is_lazy()
            && self.averager.can_be_lazy()
            && !matches!(self.law, Law::Adaptive(_))
        {
            // The driver looks at the whole iterate after each stride, which must not be the main
            // cost.
            return stride_for(rows).max((4 * dim / rows) as u64);
        }
        stride_for(rows + dim * if self.epoch.whitening.is_full() { dim.min(64) } else { 8 })
    }

    fn estimate(&self) -> Vec<f64> {
        if !self.epoch.is_lazy() {
            return self.averager.estimate(&self.x, |_| 0.0);
        }
        let (x, missed): (Vec<f64>, Vec<f64>) = (0..self.x.len()).map(|j| self.current(j)).unzip();
        self.averager.estimate(&x, |j| missed[j])
    }

    fn random_scale(&self) -> Option<Vec<f64>> {
        self.averager.random_scale()
    }
}

impl Resumable for Whitened<'_> {
    fn save(&mut self, saved: &mut Snapshot) {
        (saved.n_iter, saved.x, saved.epoch) = (self.n, self.x.clone(), Some(self.epoch.clone()));
        self.averager.save(saved);
        self.terms.save(saved);
        self.law.save(saved);
    }
}
