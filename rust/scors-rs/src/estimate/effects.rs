//! Absorbed levels whose effect is infinite, because every response in them is at one end of its
//! range. Their rows say nothing of the other coefficients, so a fit leaves them out.

use ndarray::{Array1, ArrayView1};
use serde::{Deserialize, Serialize};

use super::fit::Fit;
use crate::design::{Dataset, Standardisation};
use crate::encoding::Floats;
use crate::error::{Result, ensure};
use crate::model::Family;
use crate::warning::Warning;

/// For each factor, the least and the greatest response of each level; nothing if it is not
/// absorbed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct ResponseRanges(Vec<[Floats; 2]>);

impl ResponseRanges {
    pub(super) fn of(data: &Dataset) -> Result<Self> {
        let mut ranges = Vec::new();
        for codes in data.x.parts().1 {
            let count = if codes.levels.is_absorbed { codes.levels.count } else { 0 };
            let (mut least, mut greatest) =
                (vec![f64::INFINITY; count], vec![f64::NEG_INFINITY; count]);
            codes.for_each(|i, level| {
                if count > 0 && data.weight(i) > 0.0 {
                    (least[level], greatest[level]) =
                        (least[level].min(data.y[i]), greatest[level].max(data.y[i]));
                }
                count > 0
            })?;
            ranges.push([Floats(least), Floats(greatest)]);
        }
        Ok(Self(ranges))
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.0.resize_with(self.0.len().max(other.0.len()), Default::default);
        for ([least, greatest], [other_least, other_greatest]) in self.0.iter_mut().zip(&other.0) {
            let count = least.0.len().max(other_least.0.len());
            least.0.resize(count, f64::INFINITY);
            greatest.0.resize(count, f64::NEG_INFINITY);
            least.0.iter_mut().zip(&other_least.0).for_each(|(a, &b)| *a = a.min(b));
            greatest.0.iter_mut().zip(&other_greatest.0).for_each(|(a, &b)| *a = a.max(b));
        }
    }

    /// Recodes the responses of levels that have only one.
    pub(super) fn relabel(&mut self, code: impl Fn(f64) -> f64) {
        for [least, greatest] in &mut self.0 {
            let pure = least.0.iter_mut().zip(&mut greatest.0).filter(|(a, b)| a == b);
            pure.for_each(|(least, greatest)| {
                (*least, *greatest) = (code(*least), code(*greatest))
            });
        }
    }
}

/// For each factor, its levels with an infinite effect, and whether that is positive.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct InfiniteEffects(Vec<Vec<(usize, bool)>>);

impl InfiniteEffects {
    /// Adds the levels that `ranges` show, and returns whether there were any.
    pub(super) fn find(&mut self, family: Family, ranges: &ResponseRanges) -> bool {
        let ((low, high), before) = (family.responses_at_infinity(), self.count());
        self.0.resize_with(ranges.0.len(), Vec::new);
        for (found, [least, greatest]) in self.0.iter_mut().zip(&ranges.0) {
            let levels = least.0.iter().zip(&greatest.0).enumerate();
            let ends = levels
                .filter(|(_, (least, greatest))| Some(**greatest) == low || Some(**least) == high);
            found.extend(ends.map(|(level, (&least, _))| (level, Some(least) == high)));
        }
        self.count() > before
    }

    /// Finds them all, and gives the other rows. Leaving a level out can empty another factor's
    /// level of its events, so the search is repeated.
    pub(super) fn remove_from<'a>(
        family: Family,
        data: &Dataset<'a>,
    ) -> Result<(Self, Dataset<'a>)> {
        let (mut found, mut rest) = (Self::default(), data.clone());
        while family.responses_at_infinity().0.is_some()
            && found.find(family, &ResponseRanges::of(&rest)?)
        {
            rest = found.leave_out(data)?;
        }
        found.check_rest(&rest).map(|()| (found, rest))
    }

    pub(super) fn check_rest(&self, rest: &Dataset) -> Result<()> {
        ensure!(
            self.count() == 0 || rest.total_weight() > 0.0,
            "y",
            "has no events, or only events, in every absorbed level, so nothing is left to fit; \
             absorb a coarser factor"
        );
        Ok(())
    }

    fn count(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }

    /// `data` with no weight on the rows of these levels.
    pub(super) fn leave_out<'a>(&self, data: &Dataset<'a>) -> Result<Dataset<'a>> {
        let mut rest = data.clone();
        for (codes, levels) in
            data.x.parts().1.iter().zip(&self.0).filter(|(_, levels)| !levels.is_empty())
        {
            let weights = rest.weights.get_or_insert_with(|| vec![1.0; data.len()].into()).to_mut();
            let mut is_out = vec![false; codes.levels.count];
            levels.iter().for_each(|&(level, _)| {
                is_out.get_mut(level).into_iter().for_each(|out| *out = true)
            });
            codes.for_each(|i, level| {
                weights[i] *= f64::from(!is_out[level]);
                true
            })?;
        }
        Ok(rest)
    }

    /// Gives `fit` these effects, and its warning.
    pub(super) fn report(&self, map: &Standardisation, fit: &mut Fit) {
        for (factor, levels) in map.factors.iter().zip(&self.0) {
            for &(level, is_positive) in levels {
                fit.coefficients[(0, factor.column + level)] =
                    if is_positive { f64::INFINITY } else { f64::NEG_INFINITY };
            }
        }
        fit.warnings
            .extend((self.count() > 0).then(|| Warning::InfiniteEffects { levels: self.count() }));
    }
}

/// Raw parameters with zero for each infinite effect, which is no place to start from.
pub(super) fn with_finite_effects(map: &Standardisation, theta: ArrayView1<f64>) -> Array1<f64> {
    let mut theta = theta.to_owned();
    for factor in map.factors.iter().filter(|factor| factor.levels.is_absorbed) {
        let effects = theta.iter_mut().skip(map.first() + factor.column).take(factor.levels.count);
        effects.filter(|effect| effect.is_infinite()).for_each(|effect| *effect = 0.0);
    }
    theta
}
