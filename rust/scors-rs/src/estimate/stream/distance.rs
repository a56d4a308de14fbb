//! A stream's own estimate of how far its answer is from the exact fit.
//!
//! A gradient that is wrong by e leaves the objective ½ eᵀH⁻¹e above its least. Such gaps are added
//! up here, and divided by the noise floor ½ tr(H⁻¹Q).

use super::kept::Kept;
use super::past::Past;
use super::sample::reweighted;
use super::solving::{Findings, Solved};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::moved;
use crate::model::{Query, Rows, summarise};

/// The relative variance that a diagonal has as an estimate of a Hessian, in a past and in a pool.
/// A pool's is measured on its kept rows, which move far more than those that went. Both are rough.
const DIAGONAL_VARIANCE: (f64, f64) = (0.5, 0.15);
/// An expansion's score is wrong by ½ a′Δη², and a′ is at most about a. The part of that error
/// which the columns can follow leaves this share of Σ a Δη⁴.
const THIRD_ORDER: f64 = 1.0 / 16.0;
/// A separated coefficient that comes back by this much in a typical linear predictor has met the
/// events that it lacked, and its old rows' vanishing curvature says nothing of where it belongs.
const RETURN: f64 = 1.0;
/// The noise floor is at least this share of what the family's own variance gives.
const LEAST_FLOOR: f64 = 1e-3;
/// Responses without noise would have no floor. They get this share of the null model's objective,
/// or of the curvature where the linear predictor has no units.
const NOISELESS: f64 = 1e-12;
/// A moment changes by about this share for each unit that the linear predictors move; and its
/// root, the standard error, by half of that.
const MOMENT_SLOPE: f64 = 0.5;

#[derive(Clone, Copy, Default)]
pub(super) struct Distance {
    pub gap: f64,
    /// The part of it that comes from sampling, now or before the stream was compacted.
    pub sampling_gap: f64,
    pub floor: f64,
    pub is_noiseless: bool,
    /// The relative error that the past leaves in the standard errors.
    pub moment_error: f64,
    /// Whether the past's separated coefficients still are.
    pub is_past_separated: bool,
}

impl Distance {
    pub(super) fn new(kept: &Kept, solved: &Solved, control: &Control) -> Result<Self> {
        let dispersion = solved.found.totals.dispersion(kept.model().family);
        let by_family = 0.5 * solved.found.degrees_of_freedom.min(kept.total_rows()) * dispersion;
        let mut distance =
            Self { gap: solved.found.remainder, floor: by_family, ..Self::default() };
        if kept.sample.sampled().next().is_some() {
            let cook = solved.found.measured.measures.iter().map(|measures| measures[2]);
            let sampled: f64 =
                kept.full_weights().iter().zip(cook).map(|(w, cook)| 0.5 * w * cook).sum();
            let past = kept.sums.past.as_ref().map_or(0.0, |past| share(past, solved));
            distance.floor = (sampled + past * by_family).max(LEAST_FLOOR * by_family);
            distance.gap += pools_gap(kept, solved);
            distance.sampling_gap = distance.gap;
        }
        if let Some(past) = &kept.sums.past {
            distance.add_past(past, (kept, solved), control)?;
        }
        let unitless =
            if kept.model().family.saturates() { solved.found.totals.curvature } else { 0.0 };
        let least = NOISELESS * (solved.optimum.reference.abs() + unitless);
        (distance.is_noiseless, distance.floor) =
            (distance.floor < least, distance.floor.max(least));
        Ok(distance)
    }

    pub(super) fn in_floors(&self) -> f64 {
        match self.gap / self.floor {
            _ if self.gap <= 0.0 => 0.0,
            floors if floors.is_nan() => f64::INFINITY,
            floors => floors,
        }
    }

    /// The answer's variance over the exact fit's. The sample's noise is independent of the rows'
    /// own, so their variances add, and the floor is the measure of the latter.
    pub(super) fn variance_factor(&self) -> f64 {
        let floors = self.sampling_gap / self.floor;
        1.0 + if floors.is_finite() { floors } else { 0.0 }
    }

    fn add_past(
        &mut self,
        past: &Past,
        (kept, solved): (&Kept, &Solved),
        control: &Control,
    ) -> Result<()> {
        let (setup, theta, facts) =
            (&kept.sums.setup, &solved.optimum.theta, kept.model().family.facts());
        let (step, movement) =
            (moved(theta, -1.0, &past.quadratic.centre), past.movement_to(theta));
        let rows = reweighted(&kept.data, kept.full_weights());
        let query =
            Query { direction: step.clone(), smoothing: kept.sums.smoothing, ..Query::at(theta) };
        let [second, fourth, _] =
            summarise(&setup.model, &rows, Rows::all(&rows), &query, control)?.movement;
        // The past may hold most of the curvature along this move, though little of it in all.
        let along = if movement > 0.0 { movement / (movement + second) } else { 0.0 };
        let (overall, mean_square) =
            (share(past, solved), movement / past.quadratic.totals.curvature);
        let scale = facts.kink.unwrap_or(1.0).powi(2);
        // The later rows show whether the move rests on a few rows, for which it is then larger.
        let typical = (mean_square / scale).max((fourth / second / 3.0 / scale).min(1.0));
        let bend = match facts.kink {
            _ if facts.is_quadratic => 0.0,
            Some(_) => (THIRD_ORDER * typical).min(0.5),
            None => THIRD_ORDER * typical,
        };
        let is_diagonal = past.quadratic.hessian.is_diagonal() && setup.model.head() > 0;
        let variance = if is_diagonal { DIAGONAL_VARIANCE.0 } else { past.hessian_variance };
        self.gap += overall * past.gap;
        self.sampling_gap += overall * past.gap;
        if movement > 0.0 {
            self.gap += along.max(overall) * movement * (0.5 * variance + bend);
        }

        let has_fixed_moments =
            facts.is_quadratic && past.moments.iter().all(|sums| sums.0.moments.len() == 1);
        let unit = if setup.model.family.saturates() {
            1.0
        } else {
            solved.found.totals.dispersion(setup.model.family)
        };
        let drift = if has_fixed_moments || movement == 0.0 {
            0.0
        } else {
            0.5 * MOMENT_SLOPE * (mean_square / unit).sqrt()
        };
        self.moment_error = overall * (past.moment_error + drift);

        let mut inward = vec![0.0; step.len()];
        let returning =
            past.separated.iter().filter(|&&j| step[j] * past.quadratic.centre[j] < 0.0);
        returning.for_each(|&j| inward[j] = step[j]);
        match setup.max_predictor_change(&inward) > RETURN {
            true => self.gap = f64::INFINITY,
            false => self.is_past_separated = !past.separated.is_empty(),
        }
        Ok(())
    }
}

/// The past's share of all the curvature.
fn share(past: &Past, solved: &Solved) -> f64 {
    (past.quadratic.totals.curvature / solved.found.totals.curvature).min(1.0)
}

/// The gap from the pools: the correction's noise or, as far as that is left out, the bias that
/// the noise may hide; and the error of their Gram matrices.
fn pools_gap(kept: &Kept, solved: &Solved) -> f64 {
    let Findings { correction, trust, measured, .. } = &solved.found;
    let (mut gram, mut most_bias) = (0.0, 0.0);
    for ((pool, rows), slope) in kept.sums.pools.iter().zip(&kept.members).zip(&correction.slopes) {
        let variance = match pool.quadratic.hessian.is_diagonal() && kept.model().head() > 0 {
            true => DIAGONAL_VARIANCE.1,
            false => (pool.sampling_noise
                / pool.quadratic.totals.curvature
                / solved.found.totals.curvature)
                .min(1.0),
        };
        for &i in rows {
            let (u, curvature) = (
                kept.sample.marks.stands_for[i],
                measured.curvature(i).max(kept.at_origins.curvature(i)),
            );
            gram += if pool.sampling_noise > 0.0 || pool.quadratic.hessian.is_diagonal() {
                u * correction.movements[i] * variance * (1.0 + trust * slope).powi(2)
            } else {
                0.0
            };
            most_bias += if correction.residuals[i] > 0.0 {
                u * correction.residuals[i].powi(2) / curvature
            } else {
                0.0
            };
        }
    }
    let hidden = (correction.variance * (2.0 / solved.found.degrees_of_freedom).sqrt().min(1.0))
        .min(most_bias);
    0.5 * (gram + trust * correction.variance + (1.0 - trust) * hidden)
}
