//! The model that has only an intercept and the offset, from the sums of [`Responses`].

use super::family::{Family, Link, Losses};
use super::responses::{Responses, half_deviances};
use crate::kernels::vector::inner;

/// The intercept is found to this share of the deviance, in at most so many tries.
const NULL_SEARCH: (f64, usize) = (1e-13, 200);

/// The loss of a constant plus the offset, less that of the mean.
pub(super) struct NullModel<'a> {
    family: Family,
    responses: &'a Responses,
    offsets: Vec<f64>,
    /// Two responses, and their losses at the mean. Any other is a mixture of them.
    ends: [f64; 2],
    at_mean: Vec<f64>,
}

impl<'a> NullModel<'a> {
    pub(super) fn new(family: Family, responses: &'a Responses) -> Self {
        let mean = responses.mean;
        let ends = [mean, if mean == 0.0 { 0.5 } else { 0.5 * mean }];
        let at_mean = half_deviances(family, mean, &ends);
        let offsets = responses.offsets.iter().map(|(key, _)| f64::from_bits(key)).collect();
        Self { family, responses, offsets, ends, at_mean }
    }

    /// The value and its two derivatives, for this intercept.
    pub(super) fn at(&self, intercept: f64) -> [f64; 3] {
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
    pub(super) fn least(&self) -> f64 {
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
