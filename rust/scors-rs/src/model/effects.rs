//! A start for absorbed effects under a log link, by iterative proportional fitting.
//!
//! Levels may differ in size by many orders of magnitude, as countries' trade does. From above,
//! Newton's method would need a step for each factor e.

use super::family::Link;
use super::setup::Setup;
use crate::design::Dataset;
use crate::error::Result;
use crate::kernels::levels::scatter;

/// Rounds over several factors. More of them seldom save a Newton step.
const ROUNDS: usize = 3;

impl Setup {
    /// The null model, with effects that bring each absorbed level's fitted total near its
    /// responses'.
    pub(crate) fn balanced_parameters(&self, data: &Dataset) -> Result<Vec<f64>> {
        let (map, mut theta) = (&self.model.standardisation, self.null_parameters());
        let is_log = self.model.family.facts().link == Link::Log;
        let Some(carrier) = map.carrier().filter(|_| is_log) else { return Ok(theta) };
        let (n, mut factors) = (data.len(), Vec::new());
        let responses: Vec<f64> = (0..n).map(|i| data.weight(i) * data.y[i]).collect();
        for (placed, codes) in map.factors.iter().zip(data.x.parts().1) {
            if placed.levels.is_absorbed {
                let levels = codes.of_rows(std::slice::from_ref(&(0..n)))?;
                factors.push((placed, totals(&levels, &responses, placed.levels.count), levels));
            }
        }
        let (mut means, null) = (responses, self.null[0].exp());
        for (i, mean) in means.iter_mut().enumerate() {
            let (weight, offset) = (data.weight(i), data.offset.as_ref().map(|offset| offset[i]));
            let unweighted = offset.map_or(null, |offset| (offset + self.null[0]).exp());
            *mean = if weight > 0.0 { weight * unweighted } else { 0.0 };
        }
        let rounds = if factors.len() > 1 { ROUNDS } else { 1 };
        for (placed, observed, levels) in factors.iter().cycle().take(rounds * factors.len()) {
            let mut ratios = totals(levels, &means, observed.len());
            let effects = &mut theta[placed.span()];
            for ((ratio, observed), effect) in ratios.iter_mut().zip(observed).zip(effects) {
                *ratio = Some(observed / *ratio).filter(|ratio| ratio.is_normal()).unwrap_or(1.0);
                *effect += ratio.ln();
            }
            for (mean, &level) in means.iter_mut().zip(levels) {
                *mean *= ratios.get(level as usize).unwrap_or(&1.0);
            }
        }
        // A factor's first level may be held at zero, so the carrier takes over its effect.
        for (placed, ..) in factors.iter().filter(|(f, ..)| *f != carrier && f.levels.count > 0) {
            let base = theta[placed.start + placed.levels.first];
            theta[placed.span()].iter_mut().for_each(|effect| *effect -= base);
            theta[carrier.span()].iter_mut().for_each(|effect| *effect += base);
        }
        Ok(theta)
    }
}

/// The sum of the rows' `values` in each of `count` levels.
fn totals(levels: &[u32], values: &[f64], count: usize) -> Vec<f64> {
    let mut sums = vec![0.0; count];
    scatter(levels, values, &mut sums);
    sums
}
