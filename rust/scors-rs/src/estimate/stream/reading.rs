//! A stream's answer, with its covariance and its warnings.

use std::borrow::Cow;
use std::sync::Arc;

use super::distance::Distance;
use super::kept::Kept;
use super::moments::Estimate;
use super::past::{Past, STALE_VARIANCE};
use super::sample::Sample;
use super::solving::Solved;
use super::sums::Sums;
use super::{State, is_wide};
use crate::control::Control;
use crate::design::Dataset;
use crate::error::{Error, Result};
use crate::estimate::Fit;
use crate::inference::Moments;
use crate::model::{Curvature, Query, Rows, Totals, summarise};
use crate::newton::Quadratic;
use crate::sampling::mix;
use crate::warning::Warning;

/// A stream warns above this many noise floors. Its estimate is seldom low by more than four times.
const WARNING_FLOORS: f64 = 0.25;
/// It also warns if a standard error may differ from the exact fit's by this share.
const ROUGH_ERRORS: f64 = 0.1;
/// That difference is seldom more than this many times the change that random halves of the sample
/// make, in root mean square over the second number of halves.
const HALVES: (f64, u64) = (5.0 / 3.0, 3);

impl State {
    /// The sample, and that many of the pending rows.
    pub(super) fn rows(&self, pending: usize) -> Result<Cow<'_, Sample>> {
        let mut rows = Cow::Borrowed(&self.sample);
        if pending > 0 {
            rows.to_mut().extend(&self.pending.view()?, 0..pending)?;
        }
        Ok(rows)
    }

    /// The answer with that many of the pending rows, and a state that knows them all as a past.
    pub(super) fn compacted(&self, pending: usize, control: &Control) -> Result<(Fit, Self)> {
        let (fit, sums) = self.answer(&*self.rows(pending)?, true, control)?;
        let responses = self.responses_with(&self.pending.view()?, 0..pending);
        let levels = self.pending.factors.iter().map(|levels| levels.count).collect();
        let state = Self {
            settings: self.settings.clone(),
            taken: self.taken + pending as u64,
            pending: self.pending.like(),
            sample: Sample { levels, ..self.sample.emptied() },
            sums: sums.map(Arc::new),
            responses,
            ..*self
        };
        Ok((fit, state))
    }

    /// The answer from the sums and `sample`; and if they are to be `compact`, sums of all the
    /// rows.
    pub(super) fn answer(
        &self,
        sample: &Sample,
        compact: bool,
        control: &Control,
    ) -> Result<(Fit, Option<Sums>)> {
        let (settings, levels) = (&self.settings, &self.pending.factors);
        let data = sample.rows.view_with(levels)?;
        let Some(sums) = &self.sums else { return self.exact_answer(sample, compact, control) };
        if settings.covariance.is_some() {
            settings.check_streamable(&data.x, control)?;
        }
        let mut sums = sums.with_levels(settings, levels);
        sums.complete_past(&data, control)?;
        let kept = Kept::new(&sums, sample)?;
        let mut solved = kept.answer(settings, control)?;
        let mut distance = Distance::new(&kept, &solved, control)?;
        let optimum = &mut solved.optimum;
        let past = sums.past.iter().filter(|_| distance.is_past_separated);
        optimum.separated.extend(past.flat_map(|past| &past.separated));
        optimum.separated.sort_unstable();
        optimum.separated.dedup();
        if !optimum.separated.is_empty() {
            let warnings = &mut optimum.solution.warnings;
            warnings.retain(|w| !matches!(w, Warning::Collinear { .. } | Warning::Separated));
            warnings.push(Warning::Separated);
        }
        if settings.penalty.l1 == 0.0 && !settings.terms.is_bounded() {
            // A diagonal lets the classes' slopes drift together, which changes no prediction.
            let raw = optimum.solution.x.as_slice_mut().unwrap_or_default();
            sums.setup.model.centre_classes(raw, sums.setup.model.width());
        }

        let responses = self.responses_with(&data, self.sample.len()..sample.len());
        let rows = responses.as_ref().map_or(kept.total_rows(), |all| all.rows);
        let (mut fit, moments) =
            self.with_errors((&kept, &solved), rows, &mut distance, control)?;
        let (loss, at) = (kept.loss(&solved, control)?, (&sums.setup, &solved.optimum));
        fit.statistics = Some(settings.statistics(at, loss, responses.as_deref(), control)?);
        fit.stream_error = Some(distance.in_floors());
        let factor = distance.variance_factor();
        fit.covariance.iter_mut().for_each(|covariance| *covariance *= factor);
        if distance.in_floors() > WARNING_FLOORS {
            fit.warnings.push(if is_wide(&sums.setup.model) {
                Warning::NoHessian
            } else {
                Warning::Order
            });
        } else if moments.is_some()
            && !distance.is_noiseless
            && HALVES.0 * distance.moment_error + (factor.sqrt() - 1.0) > ROUGH_ERRORS
        {
            fit.warnings.push(Warning::RoughErrors);
        }
        let compacted =
            compact.then(|| compacted_sums((&kept, &solved), (moments, loss), distance, control));
        Ok((fit, compacted.transpose()?))
    }

    /// [`State::answer`] while every row is still at hand.
    fn exact_answer(
        &self,
        sample: &Sample,
        compact: bool,
        control: &Control,
    ) -> Result<(Fit, Option<Sums>)> {
        let data = sample.rows.view_with(&self.pending.factors)?;
        let (fit, stream) = self.settings.fit_with(&data, None, control)?;
        let mut sums = stream.state.sums.filter(|_| compact).map(Arc::unwrap_or_clone);
        if let Some(sums) =
            sums.as_mut().filter(|_| self.settings.family.needs_exact_fit().is_none())
        {
            // A fit's own Hessian may be sampled, and a step or two old.
            let none = sample.emptied();
            let mut past = sums.past.take().map(Arc::unwrap_or_clone);
            if self.settings.family.facts().kink.is_some() {
                let kept = Kept::new(sums, sample)?;
                let spread = kept.median_residual(&kept.measure(&sums.theta, &[], control)?);
                drop(kept);
                sums.settle_kink(spread, data.len() as f64);
            }
            let quadratic = expand(&Kept::new(sums, &none)?, &data, &sums.theta, control)?;
            past.iter_mut().for_each(|past| past.hessian_variance = kink_variance(sums));
            sums.past = past.map(|past| Past { quadratic, ..past }.into());
        }
        Ok((Fit { stream_error: Some(0.0), ..fit }, sums))
    }

    /// The fit with any covariance, and the sums behind that. It adds their noise to `distance`.
    fn with_errors(
        &self,
        (kept, solved): (&Kept, &Solved),
        rows: f64,
        distance: &mut Distance,
        control: &Control,
    ) -> Result<(Fit, Option<Moments>)> {
        let (settings, setup, optimum) = (&self.settings, &kept.sums.setup, &solved.optimum);
        let Some(kind) = settings.covariance.filter(|_| !self.has_lost_clusters()) else {
            return Ok((settings.report(setup, optimum, None, control)?, None));
        };
        let ridge = setup.regulariser(settings.penalty, kept.total_weight()).l2;
        let estimate = Estimate::new((kept, solved), (kind, ridge), rows, control)?;
        let report = |moments: &Moments| {
            settings.report(setup, optimum, Some(&estimate.in_full(moments)), control)
        };
        let stands_for = &kept.sample.marks.stands_for;
        let moments = estimate.moments(stands_for, control)?;
        let fit = report(&moments)?;
        if fit.dispersion.is_some_and(f64::is_nan) {
            return Err(Error::overflow());
        }
        let is_exact = settings.family.facts().is_quadratic && kind.is_model_based();
        let halves = if is_exact || kept.sample.sampled().next().is_none() { 0 } else { HALVES.1 };
        let errors = fit.standard_errors().unwrap_or_default();
        let mut squares = vec![0.0; errors.len()];
        for half in 0..halves {
            let doubled = |(i, u): (u64, &f64)| 2.0 * u * (mix(half, i) & 1) as f64;
            let weights: Vec<f64> = (0..).zip(stands_for).map(doubled).collect();
            let other = report(&estimate.moments(&weights, control)?)?
                .standard_errors()
                .unwrap_or_default();
            for (j, square) in
                squares.iter_mut().enumerate().filter(|&(j, _)| other[j] != errors[j])
            {
                *square += (other[j] / errors[j] - 1.0).powi(2).min(1.0) / halves as f64;
            }
        }
        distance.moment_error += squares.into_iter().fold(0.0, f64::max).sqrt();
        Ok((fit, Some(moments)))
    }
}

/// Beside a kink, the curvature that is used is itself an estimate.
fn kink_variance(sums: &Sums) -> f64 {
    if sums.smoothing > 0.0 { 1.0 } else { 0.0 }
}

/// The quadratic of `rows` at `theta`, from every one of them.
fn expand(kept: &Kept, rows: &Dataset, theta: &[f64], control: &Control) -> Result<Quadratic> {
    let curvature = if is_wide(kept.model()) { Curvature::Diagonal } else { Curvature::Full };
    let query = Query { curvature, smoothing: kept.sums.smoothing, ..Query::at(theta) };
    Ok(Quadratic::of(theta, summarise(kept.model(), rows, Rows::all(rows), &query, control)?))
}

/// Sums that know every row by the surrogate's quadratic at the answer.
fn compacted_sums(
    (kept, solved): (&Kept, &Solved),
    (moments, loss): (Option<Moments>, f64),
    distance: Distance,
    control: &Control,
) -> Result<Sums> {
    let (sums, theta) = (kept.sums, &solved.optimum.theta);
    let mut quadratic =
        expand(kept, &kept.with_extra(&solved.surrogate.extra_weights), theta, control)?;
    quadratic.add(1.0, &solved.surrogate.quadratic);
    let weight = kept.total_weight();
    // The noise floor that later readings work out from these totals is then the one measured here.
    quadratic.totals = Totals { deviance: loss, weight, ..solved.found.totals };
    let by_family = 0.5
        * solved.found.degrees_of_freedom.min(kept.total_rows())
        * solved.found.totals.dispersion(kept.model().family);
    let has_slack = !sums.pools.is_empty() && !kept.model().family.facts().is_quadratic;
    let variance = sums
        .past
        .iter()
        .map(|past| past.hessian_variance)
        .fold(if has_slack { STALE_VARIANCE } else { 0.0 }, f64::max);
    let past = Past {
        gap: distance.in_floors() * by_family,
        moment_error: distance.moment_error,
        separated: solved.optimum.separated.clone(),
        ..Past::new(quadratic, moments, variance)
    };
    Ok(Sums {
        smoothing: sums.smoothing,
        ..Sums::new(sums.setup.clone(), theta.clone(), Some(past))
    })
}
