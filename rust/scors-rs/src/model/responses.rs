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
use super::null_model::NullModel;
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::kernels::elementary::exp;
use crate::kernels::vector::{add_scaled, inner, total};
use crate::kernels::{LANES, dispatch};
use crate::parallel;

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
/// Rows in a task, which must pay for merging its sums by offset; and the most tasks.
const TASKS: (usize, usize) = (16_384, 8);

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
        let added = if family.saturates() { ROUNDING.1 } else { 0.0 };
        if !(family.facts().is_canonical && family.facts().link == Link::Log) {
            all.add_offsets((y, weights), offset, added);
            return all;
        }
        for ((y, weights), offset) in runs(y, weights).zip(offset.chunks(RUN)) {
            if !all.add_exposures(y, weights, offset) {
                all.add_offsets((y, Some(weights)), offset, added);
            }
        }
        all
    }

    /// Where the rounded offsets are few they are first summed in an array, which saves a search
    /// for each row.
    fn add_offsets(&mut self, (y, weights): (&[f64], Option<&[f64]>), offset: &[f64], added: f64) {
        let (low, high) = dispatch!(|_simd| {
            let places = offset.iter().map(|&x| rounded(x, added).1);
            places.fold((i64::MAX, i64::MIN), |(low, high), at| (low.min(at), high.max(at)))
        });
        let count = Some(high.abs_diff(low) as usize + 1).filter(|&count| count <= y.len());
        let mut table = vec![(0.0, [0.0; OFFSET_SUMS]); count.unwrap_or(0)];
        for (i, (&y, &offset)) in y.iter().zip(offset).enumerate() {
            let (w, (centre, place)) = (weights.map_or(1.0, |all| all[i]), rounded(offset, added));
            match table.get_mut((place - low) as usize) {
                _ if w == 0.0 => {}
                Some((own, sums)) => {
                    *own = centre;
                    add_moments(y, w, offset - centre, sums);
                }
                None => add_moments(y, w, offset - centre, self.at_offset(centre)),
            }
        }
        for (centre, sums) in table.iter().filter(|(_, sums)| sums[0] > 0.0) {
            add_scaled(1.0, sums, self.at_offset(*centre));
        }
    }

    fn at_offset(&mut self, rounded: f64) -> &mut [f64] {
        self.offsets.entry(rounded.to_bits(), OFFSET_SUMS)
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
            let centre = rounded(exposure.ln(), ROUNDING.1).0;
            add_moments(count / weight, weight, exposure.ln() - centre, self.at_offset(centre));
            self.excess += count * exposure.ln() - inner(events, offset);
        }
        exposure.is_normal()
    }

    /// Of all the rows of `data`.
    pub(crate) fn of_all(model: &LinearModel, data: &Dataset, control: &Control) -> Result<Self> {
        let (family, mut all) = (model.family.with_barrier(None), Self::default());
        let (n, tasks) = (data.len(), 1 << (data.len() / TASKS.0).clamp(1, TASKS.1).ilog2());
        let work =
            |at, _: &Control| Ok(Self::of(family, data, at * n / tasks..(at + 1) * n / tasks));
        parallel::for_each_ordered(tasks, control, work, |part| all.add(family, &part))?;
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

    pub(super) fn has_offsets(&self) -> bool {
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

/// A [`RUN`] of responses at a time, with their weights.
fn runs<'a>(
    y: &'a [f64],
    weights: Option<&'a [f64]>,
) -> impl Iterator<Item = (&'a [f64], &'a [f64])> {
    let weights = move |at: usize| weights.map_or(&[1.0; RUN][..], |all| &all[at * RUN..]);
    y.chunks(RUN).enumerate().map(move |(at, y)| (y, &weights(at)[..y.len()]))
}

/// Half the unit deviances of `y` at one mean.
pub(super) fn half_deviances(family: Family, mean: f64, y: &[f64]) -> Vec<f64> {
    let (family, mut losses) = (family.with_default_link(), Losses::default());
    let (low, high) = family.responses_at_infinity();
    if low.is_some_and(|low| mean <= low) || high.is_some_and(|high| mean >= high) {
        return vec![0.0; y.len()];
    }
    let eta = family.facts().link.start(mean, |share| share.max(f64::EPSILON * mean));
    family.evaluate(&vec![eta; y.len()], y, &mut losses);
    losses.deviance
}

/// Adds a row, whose offset was rounded by this `error`, to some [`OFFSET_SUMS`].
#[inline(always)]
fn add_moments(y: f64, w: f64, error: f64, sums: &mut [f64]) {
    for (k, moment) in [w, w * error, w * error * error].into_iter().enumerate() {
        sums[k] += moment;
        sums[k + 3] += moment * y;
    }
}

/// `offset` to the bits that [`ROUNDING`] gives it, once `added` is added to its size; and the
/// place of that among all such numbers.
#[inline(always)]
fn rounded(offset: f64, added: f64) -> (f64, i64) {
    const DROPPED: u32 = f64::MANTISSA_DIGITS - 1 - ROUNDING.0;
    let kept = ((offset.abs() + added).to_bits() + (1 << (DROPPED - 1))) >> DROPPED;
    let place = (kept - (added.to_bits() >> DROPPED)) as i64;
    let value = (f64::from_bits(kept << DROPPED) - added).copysign(offset) + 0.0;
    (value, if offset < 0.0 { -place } else { place })
}
