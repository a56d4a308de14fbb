//! What the null model and the likelihood need of the rows, in sums that merge.
//!
//! At a given linear predictor the loss is linear in y, apart from a term in y alone. So the null
//! model needs only Σw and Σwy for each offset. Offsets are rounded, and two more moments of the
//! rounding error let the loss be expanded about the rounded value.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::family::{Family, Link, Losses};
use super::groups::GroupSums;
use super::linear::LinearModel;
use super::pass::in_shares;
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::kernels::elementary::exp;
use crate::kernels::vector::{add_scaled, inner, total};
use crate::kernels::{LANES, dispatch};

/// Offsets keep this many bits, after this much is added to their size where they have no units.
/// One of ordinary size then moves by at most 1/512, whose cube is the expansion's error.
const ROUNDING: (u32, f64) = (10, 4.0);
/// Σwδᵏ and then Σwyδᵏ, for k = 0, 1, 2 and the rounding error δ.
pub(crate) const OFFSET_SUMS: usize = 6;
/// Whole responses below this are counted, so that each is evaluated only once.
const SMALL_COUNTS: usize = 128;
/// Adding this leaves a whole number in a float's low bits, faster than a conversion would.
const WHOLE_IN_LOW_BITS: f64 = (1u64 << 52) as f64;
/// Rows that are evaluated at a time, within the first-level cache.
const RUN: usize = 512;
/// The null model's intercept is found to this share of its deviance, in at most so many tries.
const NULL_SEARCH: (f64, usize) = (1e-13, 200);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Responses {
    /// Those of positive weight.
    pub rows: f64,
    pub weight: f64,
    /// Under the gaussian family's identity link, the offset counts as part of the response.
    pub mean: f64,
    /// Half the deviance about that mean.
    pub spread: f64,
    /// See [`Family::likelihood_terms`].
    pub terms: f64,
    /// For softmax, each class's weight.
    pub classes: Vec<f64>,
    /// The [`OFFSET_SUMS`] of each rounded offset.
    pub offsets: GroupSums,
    /// What the null model's loss has beyond that of those sums.
    pub excess: f64,
    /// Whether some rows had offsets that are not among those.
    pub lacks_offsets: bool,
}

impl Responses {
    /// Of some `rows` of `data`.
    pub(crate) fn of(family: Family, data: &Dataset, rows: Range<usize>) -> Self {
        let (outputs, mut all) = (family.outputs(), Self::default());
        let offset =
            data.offset.as_deref().map(|all| &all[rows.start * outputs..rows.end * outputs]);
        let mut offset = offset.filter(|offset| offset.iter().any(|&x| x != 0.0));
        let (y, weights) = (&data.y[rows.clone()], data.weights.as_deref().map(|all| &all[rows]));
        let weight = |i: usize| weights.map_or(1.0, |weights| weights[i]);
        all.rows = weights.map_or(y.len(), |all| all.iter().filter(|&&w| w > 0.0).count()) as f64;
        if outputs > 1 {
            all.classes = vec![0.0; outputs];
            y.iter().enumerate().for_each(|(i, &y)| all.classes[y as usize] += weight(i));
            return Self { weight: total(&all.classes), lacks_offsets: offset.is_some(), ..all };
        }
        let shifted: Option<Vec<f64>> = (offset.take_if(|_| family.facts().is_quadratic))
            .map(|offset| y.iter().zip(offset).map(|(y, offset)| y - offset).collect());
        let y = shifted.as_deref().unwrap_or(y);
        all.weight = weights.map_or(y.len() as f64, total);
        if all.weight == 0.0 || family.facts().kink.is_some() || family.has_free_shape() {
            return all;
        }
        all.mean = runs(y, weights).map(|(y, w)| inner(w, y)).sum::<f64>() / all.weight;
        all.add_losses(family, y, weights);
        let Some(offset) = offset else {
            let sums = all.offsets.entry(0, OFFSET_SUMS);
            (sums[0], sums[3]) = (all.weight, all.weight * all.mean);
            return all;
        };
        let (facts, rows) = (family.facts(), runs(y, weights).zip(offset.chunks(RUN)));
        let added = if family.saturates() { ROUNDING.1 } else { 0.0 };
        for ((y, weights), offset) in rows {
            if !(facts.is_canonical
                && facts.link == Link::Log
                && all.add_exposures(y, weights, offset))
            {
                (0..y.len()).for_each(|i| all.add_offset(y[i], weights[i], offset[i], added));
            }
        }
        all
    }

    #[inline(always)]
    fn add_offset(&mut self, y: f64, w: f64, offset: f64, added: f64) {
        let centre = rounded(offset, added);
        if w > 0.0 {
            let (sums, error) =
                (self.offsets.entry(centre.to_bits(), OFFSET_SUMS), offset - centre);
            for (k, moment) in [w, w * error, w * error * error].into_iter().enumerate() {
                sums[k] += moment;
                sums[k + 3] += moment * y;
            }
        }
    }

    /// A run of Poisson counts has the loss of one row with their mean exposure, plus a constant,
    /// which is far quicker to add. Returns whether it was, which needs that mean to be in range.
    fn add_exposures(&mut self, y: &[f64], weights: &[f64], offset: &[f64]) -> bool {
        let (mut exposures, mut events) = ([0.0; RUN], [0.0; RUN]);
        let (exposures, events) = (&mut exposures[..y.len()], &mut events[..y.len()]);
        dispatch!(|simd| {
            exposures.iter_mut().zip(offset).for_each(|(to, &x)| *to = exp(simd, x));
            events.iter_mut().zip(y.iter().zip(weights)).for_each(|(to, (y, w))| *to = y * w);
        });
        let (weight, count) = (total(weights), total(events));
        let exposure = inner(weights, exposures) / weight;
        if exposure.is_normal() {
            self.add_offset(count / weight, weight, exposure.ln(), ROUNDING.1);
            self.excess += count * exposure.ln() - inner(events, offset);
        }
        exposure.is_normal()
    }

    /// Of all the rows of `data`.
    pub(crate) fn of_all(model: &LinearModel, data: &Dataset, control: &Control) -> Result<Self> {
        let (family, mut all) = (model.family.with_barrier(None), Self::default());
        let work = |rows| Ok(Self::of(family, data, rows));
        in_shares((model, data), control, work, |part| all.add(family, &part))?;
        Ok(all)
    }

    /// Sums the spread and the terms of these rows, whose mean is known.
    fn add_losses(&mut self, family: Family, y: &[f64], weights: Option<&[f64]>) {
        if family.is_classifier() {
            let classes = [1.0 - self.mean, self.mean];
            self.spread =
                inner(&classes, &half_deviances(family, self.mean, &[0.0, 1.0])) * self.weight;
            return;
        }
        // Most counts are the same, and with one sum each would wait for the one before it.
        let mut counts = [[0.0; LANES]; SMALL_COUNTS];
        let has_counts = !family.facts().has_dispersion && !family.has_trials();
        let (mut other_y, mut other_weights) = (Vec::new(), Vec::new());
        for (y, weights) in runs(y, weights) {
            if !has_counts {
                self.add_each(family, y, weights);
                continue;
            }
            for (i, (&y, &w)) in y.iter().zip(weights).enumerate() {
                let whole = (y + WHOLE_IN_LOW_BITS).to_bits() as usize % SMALL_COUNTS;
                match Some(&mut counts[whole]).filter(|_| f64::from(whole as u8) == y) {
                    Some(count) => count[i % LANES] += w,
                    None => {
                        other_y.push(y);
                        other_weights.push(w);
                    }
                }
            }
            self.add_each(
                family,
                &std::mem::take(&mut other_y),
                &std::mem::take(&mut other_weights),
            );
        }
        let seen = (0..)
            .zip(counts.map(|sums| sums.iter().sum::<f64>()))
            .filter(|&(_, weight)| weight > 0.0);
        let (y, weights): (Vec<f64>, Vec<f64>) = seen.map(|(y, w)| (f64::from(y), w)).unzip();
        self.add_each(family, &y, &weights);
    }

    fn add_each(&mut self, family: Family, y: &[f64], weights: &[f64]) {
        if !y.is_empty() {
            let spread = family.quick_spread(self.mean, y, weights);
            self.spread +=
                spread.unwrap_or_else(|| inner(weights, &half_deviances(family, self.mean, y)));
            self.terms += family.likelihood_terms(y, weights);
        }
    }

    /// Adds other rows. The spread about the joint mean is theirs plus that of their means.
    pub(crate) fn add(&mut self, family: Family, other: &Self) {
        if self.weight == 0.0 {
            return self.clone_from(other);
        }
        let weights = [self.weight, other.weight];
        (self.rows, self.weight) = (self.rows + other.rows, self.weight + other.weight);
        self.lacks_offsets |= other.lacks_offsets;
        add_scaled(1.0, &other.classes, &mut self.classes);
        if other.offsets.len() > 0 || other.lacks_offsets && other.classes.is_empty() {
            let means = [self.mean, other.mean];
            self.mean += other.weight / self.weight * (other.mean - self.mean);
            let between = half_deviances(family.of_means(), self.mean, &means);
            self.spread += other.spread + inner(&weights, &between);
            (self.terms, self.excess) = (self.terms + other.terms, self.excess + other.excess);
            self.offsets.add(1.0, &other.offsets);
        }
    }

    /// The same sums without those by offset, some of which may be a single row's.
    pub(crate) fn without_offsets(self) -> Self {
        match self.has_offsets() {
            true => Self { offsets: GroupSums::default(), lacks_offsets: true, ..self },
            false => self,
        }
    }

    fn has_offsets(&self) -> bool {
        self.excess != 0.0 || self.offsets.iter().any(|(key, sums)| key != 0 || sums[2] != 0.0)
    }

    /// The deviance of the model that has only the offset, and an intercept if asked for.
    pub(crate) fn null_deviance(&self, family: Family, intercept: bool) -> Option<f64> {
        if self.lacks_offsets || family.facts().kink.is_some() || family.has_free_shape() {
            return None;
        }
        if !self.classes.is_empty() {
            let share =
                |w: f64| if intercept { w / self.weight } else { 1.0 / self.classes.len() as f64 };
            let seen = self.classes.iter().filter(|&&w| w > 0.0);
            return Some(seen.map(|&w| -2.0 * w * share(w).ln()).sum());
        }
        let family = family.of_means();
        let (low, high) = family.responses_at_infinity();
        // A gaussian mean below zero is out of the log link's reach.
        let is_reached = self.mean > 0.0 || family.facts().link == Link::Identity;
        let is_constant = [low, high].contains(&Some(self.mean));
        if intercept && (is_constant || is_reached && !self.has_offsets()) {
            return Some(2.0 * self.spread.max(0.0));
        }
        let null = NullModel::new(family, self);
        let excess = self.excess + if intercept { null.least() } else { null.at(0.0)[0] };
        Some(2.0 * (self.spread + excess).max(0.0)).filter(|_| excess.is_finite())
    }
}

/// The loss of a constant plus the offset, less that of the mean.
struct NullModel<'a> {
    family: Family,
    responses: &'a Responses,
    offsets: Vec<f64>,
    /// Two responses, and their losses at the mean. Any other is a mixture of them.
    ends: [f64; 2],
    at_mean: Vec<f64>,
}

impl<'a> NullModel<'a> {
    fn new(family: Family, responses: &'a Responses) -> Self {
        let mean = responses.mean;
        let ends = [mean, if mean == 0.0 { 0.5 } else { 0.5 * mean }];
        let at_mean = half_deviances(family, mean, &ends);
        let offsets = responses.offsets.iter().map(|(key, _)| f64::from_bits(key)).collect();
        Self { family, responses, offsets, ends, at_mean }
    }

    /// The value and its two derivatives, for this intercept.
    fn at(&self, intercept: f64) -> [f64; 3] {
        let eta: Vec<f64> = self.offsets.iter().map(|offset| intercept + offset).collect();
        let (mut losses, mut sum) = (Losses::default(), [0.0; 3]);
        // Without offsets the second response has no share, and its loss may be infinite.
        for end in 0..1 + usize::from(self.responses.has_offsets()) {
            let (own, other) = (self.ends[end], self.ends[1 - end]);
            self.family.evaluate(&eta, &vec![own; eta.len()], &mut losses);
            for (i, (_, sums)) in self.responses.offsets.iter().enumerate() {
                let share = |k: usize| (sums[k + 3] - other * sums[k]) / (own - other);
                let (score, curvature) = (losses.score[i], losses.curvature[i]);
                sum[0] += share(0) * (losses.deviance[i] - self.at_mean[end])
                    + share(1) * score
                    + 0.5 * share(2) * curvature;
                sum[1] += share(0) * score + share(1) * curvature;
                sum[2] += share(0) * curvature;
            }
            if !sum[0].is_finite() {
                return [f64::INFINITY, 0.0, 0.0];
            }
        }
        sum
    }

    /// The least value, by Newton's method with halving.
    fn least(&self) -> f64 {
        let Responses { weight, mean, spread, offsets, .. } = self.responses;
        let link = self.family.facts().link;
        let weights: Vec<f64> = offsets.iter().map(|(_, sums)| sums[0] / weight).collect();
        let typical = match link {
            Link::Log => {
                inner(&weights, &self.offsets.iter().map(|x| x.exp()).collect::<Vec<_>>()).ln()
            }
            _ => inner(&weights, &self.offsets),
        };
        let extremes =
            [f64::min, f64::max].map(|pick| self.offsets.iter().copied().fold(typical, pick));
        let starts = [typical, extremes[0], extremes[1]].map(|x| link.start(*mean, f64::abs) - x);
        let tried = starts.into_iter().map(|start| (start, self.at(start)));
        let Some((mut intercept, mut here)) = tried.into_iter().find(|(_, at)| at[0].is_finite())
        else {
            return f64::INFINITY;
        };
        let mut length = 1.0;
        for _ in 0..NULL_SEARCH.1 {
            let step = -length * here[1] / here[2].abs();
            if step.is_nan() || -step * here[1] <= NULL_SEARCH.0 * (spread + here[0].abs()) {
                break;
            }
            match self.at(intercept + step) {
                there if there[0] < here[0] => {
                    (intercept, here, length) = (intercept + step, there, 1.0)
                }
                _ => length /= 2.0,
            }
        }
        here[0]
    }
}

/// A [`RUN`] of responses at a time, with their weights.
fn runs<'a>(
    y: &'a [f64],
    weights: Option<&'a [f64]>,
) -> impl Iterator<Item = (&'a [f64], &'a [f64])> {
    let weights = move |at: usize| weights.map_or(&[1.0; RUN][..], |all| &all[at * RUN..]);
    y.chunks(RUN).enumerate().map(move |(at, y)| (y, &weights(at)[..y.len()]))
}

/// Half the unit deviances of `y` at one mean.
fn half_deviances(family: Family, mean: f64, y: &[f64]) -> Vec<f64> {
    let (family, mut losses) = (family.with_default_link(), Losses::default());
    let (low, high) = family.responses_at_infinity();
    if low.is_some_and(|low| mean <= low) || high.is_some_and(|high| mean >= high) {
        return vec![0.0; y.len()];
    }
    let eta = family.facts().link.start(mean, |share| share.max(f64::EPSILON * mean));
    family.evaluate(&vec![eta; y.len()], y, &mut losses);
    losses.deviance
}

/// `offset` to the bits that [`ROUNDING`] gives it, once `added` is added to its size.
fn rounded(offset: f64, added: f64) -> f64 {
    const LAST: u64 = 1 << (f64::MANTISSA_DIGITS - 1 - ROUNDING.0);
    let size = f64::from_bits(((offset.abs() + added).to_bits() + LAST / 2) & !(LAST - 1));
    (size - added).copysign(offset) + 0.0
}
