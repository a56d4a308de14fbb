//! The sums behind a stream's covariance, at its answer.
//!
//! Each is the sample's estimate, with the pool's sum at the origins η₀ as a control variate:
//! Σ (w + u) v x xᵀ over the kept rows, plus γ times the pool's sum less the sample's estimate of it.

use std::borrow::Cow;

use super::coordinates::Change;
use super::correction::{Kept, Measured};
use super::sample::reweighted;
use super::solving::Solved;
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::inference::{Covariance, Moments, curvature_window};
use crate::kernels::vector::inner;
use crate::linalg::moved;
use crate::model::{Losses, Moment, Query, Rows, summarise};

/// A pool with fewer kept rows than this is taken as it is, with γ = 1.
const LEAST_ROWS: usize = 10;

/// One way to estimate the sums: from the whole sample, or from a half of it.
pub(super) struct Estimate<'a> {
    kept: &'a Kept<'a>,
    solved: &'a Solved,
    kind: Covariance,
    query: Query,
}

impl<'a> Estimate<'a> {
    /// `rows` have been seen in all.
    pub(super) fn new(
        (kept, solved): (&'a Kept<'a>, &'a Solved),
        kind: Covariance,
        rows: f64,
        control: &Control,
    ) -> Result<Self> {
        let (family, theta) = (kept.model().family, &solved.optimum.theta);
        let mut query = Query { smoothing: kept.sums.smoothing, ..kind.query(family, theta) };
        if family.facts().kink.is_some() {
            let median = kept.median_residual(&kept.measure(theta, &[], control)?);
            query.window = curvature_window(median, theta.len(), rows);
        }
        Ok(Self { kept, solved, kind, query })
    }

    /// The sums, if the kept rows stand for these weights.
    pub(super) fn moments(&self, stands_for: &[f64], control: &Control) -> Result<Moments> {
        let Self { kept, solved, query, .. } = self;
        let (model, theta, facts) = (kept.model(), &query.theta, kept.model().family.facts());
        let rows = reweighted(&kept.data, moved(kept.weights(), 1.0, stands_for));
        let mut all = Moments(summarise(model, &rows, Rows::all(&rows), query, control)?);
        if !kept.sums.pools.is_empty() {
            self.add_pools(&mut all, stands_for, control)?;
        }
        kept.sums.past.iter().flat_map(|past| &past.moments).for_each(|past| all.add(past));

        let Moments(sums) = &mut all;
        sums.totals.weight = kept.total_weight();
        if facts.is_quadratic {
            let own =
                summarise(model, &kept.data, Rows::all(&kept.data), &Query::at(theta), control)?;
            let gone: f64 = kept.sums.quadratics().map(|quadratic| quadratic.at(theta).0).sum();
            sums.totals.pearson = 2.0 * (own.totals.deviance + gone).max(0.0);
        }
        sums.gradient = moved(
            &solved.optimum.point.rows.gradient,
            1.0,
            &solved.surrogate.quadratic.at(&solved.optimum.point.theta).1,
        );
        Ok(all)
    }

    fn add_pools(
        &self,
        Moments(all): &mut Moments,
        stands_for: &[f64],
        control: &Control,
    ) -> Result<()> {
        let Self { kept, query, .. } = self;
        let (model, pools) = (kept.model(), &kept.sums.pools);
        let (now, then) = (&self.solved.measured, &kept.at_origins);
        let second = self.kind.second_matrix(model.family);
        for (sum, &moment) in all.moments.iter_mut().zip(&query.moments) {
            let pooled = if Some(moment) == second { moment } else { Moment::Newton };
            let ratios =
                self.ratios((&self.traces(now, moment), &self.traces(then, pooled)), stands_for);
            let mut weights = vec![0.0; stands_for.len()];
            for ((pool, rows), ratio) in pools.iter().zip(&kept.members).zip(ratios) {
                sum.add(
                    ratio,
                    pool.second
                        .as_ref()
                        .filter(|_| pooled == moment)
                        .unwrap_or(&pool.quadratic.hessian),
                );
                rows.iter().for_each(|&i| weights[i] = ratio * stands_for[i]);
            }
            // With zero parameters and the origins for an offset, a pass sees the rows at η₀.
            let offset = Some(Cow::Borrowed(&kept.sample.marks.origins[..]));
            let rows = Dataset { offset, ..reweighted(&kept.data, weights) };
            let query = Query {
                moments: vec![pooled],
                smoothing: query.smoothing,
                ..Query::at(&vec![0.0; model.dim()])
            };
            let sampled = summarise(model, &rows, Rows::all(&rows), &query, control)?;
            sampled.moments.iter().for_each(|sampled| sum.add(-1.0, sampled));
        }
        if query.pearson {
            let pearson = |rows: &Measured| -> Vec<f64> {
                let terms = self
                    .traces(rows, Moment::Score)
                    .into_iter()
                    .zip(self.traces(rows, Moment::Information));
                terms
                    .map(
                        |(square, information)| {
                            if square > 0.0 { square / information } else { 0.0 }
                        },
                    )
                    .collect()
            };
            let correction =
                |values: &[f64], controls: &[f64], total: fn(&crate::model::Totals) -> f64| {
                    let parts = pools.iter().zip(&kept.members).map(|(pool, rows)| {
                        total(&pool.quadratic.totals)
                            - rows.iter().map(|&i| stands_for[i] * controls[i]).sum::<f64>()
                    });
                    inner(&parts.collect::<Vec<_>>(), &self.ratios((values, controls), stands_for))
                };
            all.totals.pearson +=
                correction(&pearson(now), &pearson(then), |totals| totals.pearson);
            let curvatures = (self.traces(now, Moment::Hessian), self.traces(then, Moment::Newton));
            all.windowed_curvature +=
                correction(&curvatures.0, &curvatures.1, |totals| totals.curvature);
        }
        Ok(())
    }

    /// The trace of each row's factor in `moment`.
    fn traces(&self, rows: &Measured, moment: Moment) -> Vec<f64> {
        let (family, y) = (self.kept.model().family, &*self.kept.data.y);
        let (mut losses, mut values) = (Losses::default(), Vec::new());
        if y.is_empty() {
            return values;
        }
        family.evaluate(&rows.predictors, y, &mut losses);
        self.query.factors((family, moment), (&rows.predictors, y), &losses, &mut values);
        let trace = |value: f64| match moment {
            _ if family.outputs() == 1 => value,
            Moment::Score => value * value,
            _ => value * (1.0 - value),
        };
        (0..y.len()).map(|i| rows.cells(i).map(|at| trace(values[at])).sum()).collect()
    }

    /// For each pool, γ: the regression of its rows' `values` on their `controls`, through zero.
    fn ratios(&self, (values, controls): (&[f64], &[f64]), stands_for: &[f64]) -> Vec<f64> {
        let ratio = |rows: &Vec<usize>| {
            let (mut cross, mut square) = (0.0, 0.0);
            for &i in rows {
                let weight = stands_for[i]
                    * (self.kept.weights()[i] + stands_for[i])
                    * self.solved.measured.leverage(i);
                (cross, square) = (
                    cross + weight * values[i] * controls[i],
                    square + weight * controls[i].powi(2),
                );
            }
            let ratio: f64 = cross / square;
            if rows.len() >= LEAST_ROWS && ratio.is_finite() { ratio.max(0.0) } else { 1.0 }
        };
        self.kept.members.iter().map(ratio).collect()
    }

    /// The same sums with a row and a column for each level, as a covariance needs.
    pub(super) fn in_full<'m>(&self, moments: &'m Moments) -> Cow<'m, Moments> {
        let (model, mut moments) = (self.kept.model(), Cow::Borrowed(moments));
        if model.head() < model.dim() {
            let full = model.for_covariance();
            let change = Change::in_full(model, &full);
            moments
                .to_mut()
                .0
                .moments
                .iter_mut()
                .for_each(|matrix| *matrix = change.matrix(matrix));
        }
        moments
    }
}
