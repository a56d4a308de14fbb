//! The recursion of Godichon-Baggioni and Werge, one row at a time and with a forgetting factor.
//!
//! With λ = 2^(−1/half-life), a row x of weight w does
//!
//! ```text
//! θ ← argmin w ℓ(xᵀθ′) + (θ′ − θ)ᵀ λ(H + R) (θ′ − θ)/2,    H ← λH + w a x xᵀ,    R ← λR,
//! ```
//!
//! where a is the loss's curvature at the new θ, and R is the penalty plus a working ridge.
//! Sherman–Morrison keeps up P = (H + R)⁻¹. Each time an eighth of the weight is new, the columns
//! are centred again, R is restored and P is worked out afresh from H. Since H is a decaying sum of
//! positive terms and R does not fade, nothing grows with the number of rows, rounding included.
//!
//! Between refreshes, new rows weigh more by [`Clock::growth`] instead of old ones weighing less.

use super::ridge::{Scales, track};
use crate::error::{Error, Result};
use crate::estimate::Estimator;
use crate::inference::{Covariance, curvature_window};
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, axpy, inner};
use crate::linalg::rank_one::{downdate, multiply};
use crate::linalg::{Factor, Symmetric};
use crate::model::implicit::scalar_step;
use crate::model::{Family, Losses};

/// A refresh is due when this share of the weight has come since the last, so the penalty is never
/// short by more. It costs about as much as one row for each parameter.
const REFRESH_SHARE: f64 = 0.125;
/// Sherman–Morrison cancels as many digits as a row's leverage has. Beyond this, P is rebuilt.
const MAX_LEVERAGE: f64 = 1e9;
/// The share of H's diagonal that joins the working ridge, so that collinear columns leave P with
/// half its digits.
const JITTER: f64 = 1e-8;
/// A sum that has decayed below this is set to zero, since subnormal numbers are slow.
const NEGLIGIBLE: f64 = 1e-290;
/// A column has faded when its curvature is below this share of its working ridge. One row of a
/// new level gives more, and a level without events falls below it in some ten half-lives.
const FADED_SHARE: f64 = 0.1;
/// A row's squared score after its step is too small by the factor 1 + leverage. It is made up by
/// at most this, since a row that fixes a coefficient by itself says nothing of the noise.
const MAX_INFLATION: f64 = 2.0;

/// Decaying sums over the rows, each times `growth`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Clock {
    /// λ to the power of minus the rows since the last refresh.
    pub growth: f64,
    /// Σ λᵏ, Σ λᵏw and Σ λ²ᵏw over rows of age k. The last is times the square of `growth`.
    pub count: f64,
    pub weight: f64,
    pub weight_twice_decayed: f64,
    /// The part of `weight` that has come since the last refresh.
    pub pending: f64,
    /// Σ λᵏwa, and Pearson's statistic. They are kept only for a covariance.
    pub curvature: f64,
    pub pearson: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Recursion {
    pub clock: Clock,
    pub scales: Scales,
    /// A block for each output, for the centred columns.
    pub theta: Vec<f64>,
    pub hessian: Symmetric,
    /// The sum of [`Covariance::second_matrix`], if there is one.
    pub second: Option<Symmetric>,
    /// The working ridge of each column, and the strength of the penalty, as P has them.
    pub ridge: Vec<f64>,
    pub penalty: f64,
    /// P, row after row.
    pub inverse: Vec<f64>,
}

/// One row: its columns as they came, with the intercept's one in front.
pub(super) struct Observation<'a> {
    pub x: &'a [f64],
    pub y: f64,
    pub weight: f64,
    pub offset: Option<&'a [f64]>,
}

/// Working space. After a row, `before` holds its linear predictors from before it was learnt.
#[derive(Default)]
pub(super) struct Scratch {
    pub before: Vec<f64>,
    pub after: Vec<f64>,
    pub centred: Vec<f64>,
    pub image: Vec<f64>,
    pub factor: Vec<f64>,
    pub losses: Losses,
}

impl Recursion {
    /// A model of zeros, with `width` parameters for each output.
    pub(super) fn new(settings: &Estimator, width: usize) -> Self {
        let dim = width * settings.family.outputs();
        Self {
            clock: Clock { growth: 1.0, ..Clock::default() },
            scales: Scales::new(width),
            theta: vec![0.0; dim],
            hessian: Symmetric::zeros(dim),
            second: has_second_matrix(settings).then(|| Symmetric::zeros(dim)),
            ridge: vec![0.0; width],
            penalty: 0.0,
            inverse: vec![0.0; dim * dim],
        }
    }

    pub(super) fn width(&self) -> usize {
        self.ridge.len()
    }

    /// Appends a column that has been zero in every row so far.
    pub(super) fn add_column(&mut self, settings: &Estimator) {
        let width = self.width();
        let old = |at: usize| (at % (width + 1) < width).then(|| at - at / (width + 1));
        let places: Vec<_> = (0..(width + 1) * settings.family.outputs()).map(old).collect();
        self.rearrange(&places);
        self.scales.add_column();
        self.ridge.push(0.0);
    }

    /// Gives each new parameter the sums of the old one in `places`, or else zeros.
    fn rearrange(&mut self, places: &[Option<usize>]) {
        let dim = self.theta.len();
        let cell = |(i, j): (&Option<usize>, &Option<usize>)| {
            i.zip(*j).map_or(0.0, |(i, j)| self.inverse[i * dim + j])
        };
        self.inverse =
            places.iter().flat_map(|i| places.iter().map(move |j| (i, j))).map(cell).collect();
        self.theta = places.iter().map(|at| at.map_or(0.0, |at| self.theta[at])).collect();
        self.hessian = rearranged(&self.hessian, places);
        self.second = self.second.as_ref().map(|second| rearranged(second, places));
    }

    /// Learns a row of positive weight. `ageing` is 1/λ. If `is_fitted`, θ has already taken the
    /// row into account, so only the sums change, and [`Recursion::settle`] must follow.
    pub(super) fn learn(
        &mut self,
        (settings, ageing): (&Estimator, f64),
        row: &Observation,
        is_fitted: bool,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let (family, width) = (settings.family, self.width());
        if self.clock.count == 0.0 && settings.fit_intercept {
            let numeric = self.scales.start_at(row.x);
            self.recentre(&numeric);
        }
        self.centre(row, scratch);
        scratch.before.clear();
        for (k, theta) in self.theta.chunks_exact(width).enumerate() {
            let offset = row.offset.map_or(0.0, |offset| offset[k]);
            scratch.before.push(inner(theta, &scratch.centred) + offset);
        }
        if !scratch.before.iter().all(|eta| eta.is_finite()) {
            return Err(Error::overflow());
        }
        self.clock.tick(ageing, row.weight);
        self.track_scales(settings, row, scratch);
        scratch.after.clone_from(&scratch.before);
        if self.clock.is_due() {
            let added = self.refresh(settings);
            self.centre(row, scratch);
            let moves = if is_fitted { Vec::new() } else { self.resume(settings, added) };
            for (eta, moved) in scratch.after.iter_mut().zip(moves.chunks_exact(width)) {
                *eta += inner(moved, &scratch.centred);
            }
        }
        let weight = row.weight * self.clock.growth;
        let leverage = match family.outputs() {
            1 => self.learn_one_output(family, (row.y, weight), is_fitted, scratch),
            _ => self.learn_classes(family, (row.y, weight), is_fitted, scratch),
        };
        if leverage > MAX_LEVERAGE {
            self.invert(settings);
        }
        if let Some(kind) = settings.covariance {
            self.add_for_covariance((family, kind), (row.y, weight), leverage, scratch);
        }
        Ok(())
    }

    /// Makes P ready after rows that were already fitted.
    pub(super) fn settle(&mut self, settings: &Estimator) {
        self.refresh(settings);
        self.invert(settings);
    }

    pub(super) fn is_finite(&self) -> bool {
        let dim = self.theta.len();
        let is_finite = |j: usize| {
            let second = self.second.as_ref().map_or(0.0, |second| second.get(j, j));
            let values = [self.theta[j], self.hessian.get(j, j), second, self.inverse[j * dim + j]];
            values.iter().all(|value| value.is_finite())
        };
        (0..dim).all(is_finite) && self.clock.pearson.is_finite()
    }

    /// Whether, for some output, column `j` is held by the working ridge and hardly by the rows.
    pub(super) fn has_faded(&self, settings: &Estimator, j: usize) -> bool {
        let least = FADED_SHARE * self.ridge[j] - self.penalty_of(settings, j);
        (j..self.theta.len()).step_by(self.width()).any(|at| self.hessian.get(at, at) < least)
    }

    fn centre(&self, row: &Observation, scratch: &mut Scratch) {
        scratch.centred.clear();
        scratch.centred.extend(row.x.iter().zip(&self.scales.centre).map(|(x, centre)| x - centre));
    }

    fn track_scales(&mut self, settings: &Estimator, row: &Observation, scratch: &Scratch) {
        let size = match settings.family.facts().kink {
            Some(_) => (scratch.before[0] - row.y).abs(),
            None => row.y,
        };
        if size > 0.0 {
            self.scales.response = track(self.scales.response, size);
        }
        // A column that moves for the first time has nothing in H, and so nothing else in P.
        let (width, dim) = (self.width(), self.theta.len());
        for j in self.scales.observe(row.x, &scratch.centred) {
            self.ridge[j] = self.working_ridge(settings, j) * self.clock.growth;
            let variance = (self.ridge[j] + self.penalty_of(settings, j)).recip();
            (j..dim).step_by(width).for_each(|at| self.inverse[at * dim + at] = variance);
        }
    }

    fn working_ridge(&self, settings: &Estimator, j: usize) -> f64 {
        let coefficients = self.theta[j..].iter().step_by(self.width());
        let largest = coefficients.fold(0.0, |most, theta| theta.abs().max(most));
        self.clock.weight / self.clock.count * self.scales.working_ridge(settings, j, largest)
    }

    fn penalty_of(&self, settings: &Estimator, j: usize) -> f64 {
        if settings.fit_intercept && j == 0 { 0.0 } else { self.penalty }
    }

    /// Entry (0, j) or (j, j) of H, summed over the outputs.
    fn summed(&self, i: usize, j: usize) -> f64 {
        (0..self.theta.len()).step_by(self.width()).map(|at| self.hessian.get(at + i, at + j)).sum()
    }

    /// Applies the decay, centres the columns at their means under H, and restores R. Returns
    /// the penalty of the rows since the last refresh, which that adds.
    fn refresh(&mut self, settings: &Estimator) -> f64 {
        let decay = self.clock.restart();
        for matrix in [&mut self.hessian].into_iter().chain(&mut self.second) {
            for i in 0..matrix.side() {
                for cell in matrix.upper_mut(i) {
                    *cell = if cell.abs() < NEGLIGIBLE { 0.0 } else { *cell * decay };
                }
            }
        }
        let total = self.summed(0, 0);
        if settings.fit_intercept && total > NEGLIGIBLE.sqrt() {
            let mean = |j: usize| if j == 0 { 0.0 } else { self.summed(0, j) / total };
            let moves: Vec<f64> = (0..self.scales.numeric).map(mean).collect();
            self.recentre(&moves);
        }
        for j in 0..self.width() {
            self.ridge[j] = self.working_ridge(settings, j) + JITTER * self.summed(j, j).max(0.0);
        }
        let strength = settings.penalty.l2 * self.clock.weight;
        strength - decay * std::mem::replace(&mut self.penalty, strength)
    }

    /// Brings P and θ up to date after a refresh that `added` this penalty. Returns how θ moved.
    fn resume(&mut self, settings: &Estimator, added: f64) -> Vec<f64> {
        self.invert(settings);
        if added == 0.0 {
            return Vec::new();
        }
        let is_intercept = |j: usize| settings.fit_intercept && j.is_multiple_of(self.width());
        let pull = |(j, theta): (usize, &f64)| if is_intercept(j) { 0.0 } else { -added * theta };
        let pulls: Vec<f64> = self.theta.iter().enumerate().map(pull).collect();
        let mut moves = vec![0.0; pulls.len()];
        multiply(&self.inverse, &pulls, &mut moves);
        add_scaled(1.0, &moves, &mut self.theta);
        moves
    }

    /// Moves the centres of the first columns, which changes no prediction.
    fn recentre(&mut self, moves: &[f64]) {
        let (width, dim) = (self.width(), self.theta.len());
        let mut shift = vec![0.0; width];
        for ((shift, centre), wanted) in shift.iter_mut().zip(&mut self.scales.centre).zip(moves) {
            // The sums must move by what the centre does after rounding.
            let old = std::mem::replace(centre, *centre + wanted);
            *shift = *centre - old;
        }
        for theta in self.theta.chunks_exact_mut(width) {
            theta[0] += inner(theta, &shift);
        }
        let firsts: Vec<usize> = (0..dim).step_by(width).flat_map(|at| vec![at; width]).collect();
        for matrix in [&mut self.hessian].into_iter().chain(&mut self.second) {
            *matrix = Symmetric::from_fn(dim, |i, j| {
                let (a, b) = (firsts[i], firsts[j]);
                let column = |i| matrix.get(i, j) - shift[j - b] * matrix.get(i, b);
                column(i) - shift[i - a] * column(a)
            });
        }
    }

    fn invert(&mut self, settings: &Estimator) {
        let (mut sum, dim) = (self.hessian.clone(), self.theta.len());
        let added = |j: usize| self.ridge[j] + self.penalty_of(settings, j);
        sum.add_diagonal(&(0..self.width()).cycle().take(dim).map(added).collect::<Vec<_>>());
        let inverse = Factor::new(&sum).inverse();
        for (i, row) in self.inverse.chunks_exact_mut(dim).enumerate() {
            row.iter_mut().enumerate().for_each(|(j, cell)| *cell = inverse[(i.max(j), i.min(j))]);
        }
    }

    /// Takes the step and adds the curvature. Returns the row's leverage, w a xᵀPx.
    fn learn_one_output(
        &mut self,
        family: Family,
        (y, weight): (f64, f64),
        is_fitted: bool,
        scratch: &mut Scratch,
    ) -> f64 {
        let Scratch { after, centred, image, losses, .. } = scratch;
        let start = after[0];
        image.resize(centred.len(), 0.0);
        let form = if is_fitted {
            0.0
        } else {
            multiply(&self.inverse, centred, image);
            inner(centred, image).max(0.0)
        };
        after[0] = scalar_step(family, (start, y), weight * form, losses);
        if form > 0.0 {
            add_scaled((after[0] - start) / form, image, &mut self.theta);
        }
        if family.facts().kink.is_some() {
            // Judged before the step, which may have moved the row inside the threshold.
            let rows = self.clock.count / self.clock.growth;
            let window = curvature_window(self.scales.response, centred.len(), rows);
            family.evaluate(&[start], &[y], losses);
            family.windowed_curvature(window, &[start], &[y], &mut losses.curvature);
        } else {
            family.newton_curvature(0.0, after, &[y], &mut losses.curvature);
        }
        let curvature = weight * losses.curvature[0];
        add_outer(&mut self.hessian, curvature, centred);
        self.clock.curvature += curvature;
        if !is_fitted {
            downdate(&mut self.inverse, image, form, curvature);
        }
        curvature * form
    }

    fn add_for_covariance(
        &mut self,
        (family, kind): (Family, Covariance),
        (y, weight): (f64, f64),
        leverage: f64,
        scratch: &mut Scratch,
    ) {
        let Scratch { after, centred, factor, losses, .. } = scratch;
        family.evaluate(after, &[y], losses);
        let inflated = weight * (1.0 + leverage).min(MAX_INFLATION);
        let mut information = [1.0];
        family.information(&after[..1], &[y], &mut information);
        if family.facts().has_dispersion && losses.score[0] != 0.0 {
            self.clock.pearson += inflated * losses.score[0].powi(2) / information[0];
        }
        match &mut self.second {
            Some(second) if kind == Covariance::Robust => {
                spread_over_classes(losses.score.iter().copied(), centred, factor);
                add_outer(second, inflated, factor);
            }
            Some(second) => add_outer(second, weight * information[0], centred),
            None => {}
        }
    }
}

impl Clock {
    fn tick(&mut self, ageing: f64, weight: f64) {
        self.growth *= ageing;
        self.count += self.growth;
        self.weight += weight * self.growth;
        self.pending += weight * self.growth;
        self.weight_twice_decayed += weight * self.growth * self.growth;
    }

    /// Rows of tiny weight bring no refresh, so one also comes when the others have halved.
    fn is_due(&self) -> bool {
        self.pending >= REFRESH_SHARE * self.weight || self.growth >= 2.0
    }

    /// Takes `growth` out of the sums, and returns the factor that does so.
    fn restart(&mut self) -> f64 {
        let decay = self.growth.recip();
        for sum in [&mut self.count, &mut self.weight, &mut self.curvature, &mut self.pearson] {
            *sum *= decay;
        }
        self.weight_twice_decayed *= decay * decay;
        (self.growth, self.pending) = (1.0, 0.0);
        decay
    }
}

/// Whether the covariance needs a matrix other than H: the squared scores, or Fisher's information.
pub(super) fn has_second_matrix(settings: &Estimator) -> bool {
    let needs = |kind| kind == Covariance::Robust || !settings.family.facts().is_canonical;
    settings.covariance.is_some_and(needs)
}

/// The matrix with rows and columns from these `places`, and zeros where there is none.
pub(super) fn rearranged(matrix: &Symmetric, places: &[Option<usize>]) -> Symmetric {
    let entry =
        |i: usize, j: usize| places[i].zip(places[j]).map_or(0.0, |(i, j)| matrix.get(i, j));
    Symmetric::from_fn(places.len(), entry)
}

/// `matrix += weight * x xᵀ`.
fn add_outer(matrix: &mut Symmetric, weight: f64, x: &[f64]) {
    dispatch!(|simd| for (i, &value) in x.iter().enumerate() {
        axpy(simd, weight * value, &x[i..], matrix.upper_mut(i));
    });
}

/// `out = shares ⊗ x`.
fn spread_over_classes(shares: impl Iterator<Item = f64>, x: &[f64], out: &mut Vec<f64>) {
    out.clear();
    shares.for_each(|share| out.extend(x.iter().map(|x| share * x)));
}
