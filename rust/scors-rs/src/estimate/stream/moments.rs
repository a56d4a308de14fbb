//! The sums behind a stream's covariance, at its answer.
//!
//! The kept rows count exactly. For the dropped ones the sample gives an estimate S, and also an
//! estimate C of what the pools hold exactly, P: the same sum at the origins η₀, times a factor γ
//! for each pool. S is then calibrated by how C misses P, as in a ratio estimator.
//!
//! A cluster's gradient is its kept rows' own, plus the pools' at the origins, plus the sample's
//! estimate of how that has moved since. The variance of that estimate is taken out of the meat.

use std::borrow::Cow;

use super::coordinates::Change;
use super::kept::{Kept, Measured};
use super::sample::reweighted;
use super::solving::Solved;
use crate::control::Control;
use crate::error::Result;
use crate::inference::{Covariance, Moments, curvature_window, leverage_vectors};
use crate::kernels::vector::inner;
use crate::linalg::{Symmetric, moved};
use crate::model::{
    Family, LinearModel, Losses, Moment, Query, Rows, Summary, Totals, jackknife_factor, summarise,
};

/// A pool with fewer kept rows than this is taken as it is, with γ = 1.
const LEAST_ROWS: usize = 10;
/// The share of P that is added to C before it is inverted, for directions that the sample has
/// missed.
const SHRINKAGE: f64 = 0.1;

/// One way to estimate the sums: from the whole sample, or from a half of it.
pub(super) struct Estimate<'a> {
    kept: &'a Kept<'a>,
    solved: &'a Solved,
    kind: Covariance,
    ridge: Vec<f64>,
    query: Query,
    /// Of the kept rows and the past.
    known: Moments,
}

impl<'a> Estimate<'a> {
    /// `rows` of positive weight have been seen in all.
    pub(super) fn new(
        (kept, solved): (&'a Kept<'a>, &'a Solved),
        (kind, ridge): (Covariance, Vec<f64>),
        rows: f64,
        control: &Control,
    ) -> Result<Self> {
        let (model, family, theta) = (kept.model(), kept.model().family, &solved.optimum.theta);
        let mut query = Query { smoothing: kept.sums.smoothing, ..kind.query(family, theta) };
        query.clusters = kind == Covariance::Cluster;
        query.moments.extend((kind == Covariance::Hc3).then_some(Moment::WeightedScore));
        if family.facts().kink.is_some() {
            let median = kept.median_residual(&kept.measure(theta, &[], control)?);
            query.window = curvature_window(median, theta.len(), kept.total_rows());
        }
        let mut known =
            Moments(summarise(model, &kept.data, Rows::all(&kept.data), &query, control)?);
        let gone: f64 = kept.sums.quadratics().map(|quadratic| quadratic.at(theta).0).sum();
        let deviance = known.0.totals.deviance + gone;
        kept.sums.past.iter().flat_map(|past| &past.moments).for_each(|past| known.add(past));

        let (Moments(sums), point) = (&mut known, &solved.optimum.point);
        (sums.totals.weight, sums.rows) = (kept.total_weight(), rows);
        sums.gradient =
            moved(&point.rows.gradient, 1.0, &solved.surrogate.quadratic.at(&point.theta).1);
        if family.facts().is_quadratic {
            (sums.totals.pearson, query.pearson) = (2.0 * deviance.max(0.0), false);
        }
        Ok(Self { kept, solved, kind, ridge, query, known })
    }

    /// The sums, if the kept rows stand for these weights.
    pub(super) fn moments(&self, stands_for: &[f64], control: &Control) -> Result<Moments> {
        let mut all = self.known.clone();
        if !self.kept.sums.pools.is_empty() {
            all.add(&self.dropped(stands_for, control)?);
            (all.0.totals.weight, all.0.rows) = (self.known.0.totals.weight, self.known.0.rows);
            if self.kind == Covariance::Cluster {
                self.move_clusters(&mut all.0, stands_for, control)?;
            }
        }
        if self.kind == Covariance::Hc3 {
            self.inflate(&mut all.0.moments, stands_for, control)?;
        }
        Ok(all)
    }

    /// A pass over the kept rows, as they stand for these weights. If it is `at_origins`, it has
    /// zero parameters and the origins for an offset, and so sees the rows at η₀.
    fn pass(
        &self,
        mut query: Query,
        (weights, at_origins): (&[f64], bool),
        control: &Control,
    ) -> Result<Summary> {
        let (kept, model) = (self.kept, self.kept.model());
        let mut rows = reweighted(&kept.data, weights.to_vec());
        if at_origins {
            rows.offset = Some(Cow::Borrowed(&kept.sample.marks.origins[..]));
            query.theta = vec![0.0; model.dim()];
        }
        let weighted = query.moments.pop_if(|moment| *moment == Moment::WeightedScore);
        let mut sums = summarise(model, &rows, Rows::all(&rows), &query, control)?;
        if weighted.is_some() {
            // Each of the rows that are stood for has its own weight squared.
            rows.weights = Some(weights.iter().zip(kept.weights()).map(|(u, w)| u * w).collect());
            let query = Query { moments: vec![Moment::Score], ..Query::at(&query.theta) };
            sums.moments
                .extend(summarise(model, &rows, Rows::all(&rows), &query, control)?.moments);
        }
        Ok(sums)
    }

    /// Given `sums` with the sample's gradients at the answer, adds the pools' less the sample's at
    /// the origins, and the noise of that difference as a second matrix.
    fn move_clusters(
        &self,
        sums: &mut Summary,
        stands_for: &[f64],
        control: &Control,
    ) -> Result<()> {
        let (kept, now) = (self.kept, &self.solved.found.measured);
        kept.sums.pools.iter().for_each(|pool| sums.clusters.add(&pool.clusters));
        let query = Query { clusters: true, ..Query::default() };
        sums.clusters.add_scaled(-1.0, &self.pass(query, (stands_for, true), control)?.clusters);
        if kept.model().family.outputs() == 1 {
            let variance = |(i, &u): (usize, &f64)| {
                let change = now.losses.score[i] - kept.at_origins.losses.score[i];
                if u > 0.0 { u * (u + kept.weights()[i]) * change * change } else { 0.0 }
            };
            let rows =
                reweighted(&kept.data, stands_for.iter().enumerate().map(variance).collect());
            let gram = LinearModel { family: Family::Gaussian, ..kept.model().clone() };
            let query = Query { moments: vec![Moment::Hessian], ..Query::at(&self.query.theta) };
            sums.moments
                .extend(summarise(&gram, &rows, Rows::all(&rows), &query, control)?.moments);
        }
        Ok(())
    }

    /// Adds to the meat what HC3 has beyond HC0. That comes from rows of high leverage, which are
    /// kept.
    fn inflate(
        &self,
        moments: &mut [Symmetric],
        stands_for: &[f64],
        control: &Control,
    ) -> Result<()> {
        let (kept, theta) = (self.kept, &self.query.theta);
        let vectors = leverage_vectors(kept.model(), (&moments[0], None), &self.ridge, control)?;
        let now = kept.measure(theta, &vectors, control)?;
        let information = self.traces(&now, Moment::Information);
        let excess = |(i, &w): (usize, &f64)| {
            let factor = jackknife_factor(w * information[i] * now.leverage(i));
            (w + stands_for[i]) * w * (factor - 1.0).max(0.0)
        };
        let weights: Vec<f64> = kept.weights().iter().enumerate().map(excess).collect();
        let query = Query { moments: vec![Moment::Score], ..Query::at(theta) };
        let excess = self.pass(query, (&weights, false), control)?.moments;
        excess.iter().for_each(|excess| moments[1].add(1.0, excess));
        Ok(())
    }

    fn dropped(&self, stands_for: &[f64], control: &Control) -> Result<Moments> {
        let Self { kept, query, .. } = self;
        let (model, pools) = (kept.model(), &kept.sums.pools);
        let (now, then) = (&self.solved.found.measured, &kept.at_origins);
        let second = self.kind.second_matrix(model.family);
        let mut all = self.pass(query.clone(), (stands_for, false), control)?;
        for (sum, &moment) in all.moments.iter_mut().zip(&query.moments) {
            let control_moment = if Some(moment) == second { moment } else { Moment::Newton };
            let traces = (self.traces(now, moment), self.traces(then, control_moment));
            let ratios = self.ratios((&traces.0, &traces.1), stands_for);
            let (mut weights, mut pooled) = (vec![0.0; stands_for.len()], model.zero_hessian());
            for ((pool, rows), ratio) in pools.iter().zip(&kept.members).zip(ratios) {
                let own = pool.second.as_ref().filter(|_| control_moment == moment);
                pooled.add(ratio, own.unwrap_or(&pool.quadratic.hessian));
                rows.iter().for_each(|&i| weights[i] = ratio * stands_for[i]);
            }
            if model.family.facts().is_quadratic && control_moment == Moment::Newton {
                *sum = pooled;
                continue;
            }
            let (moments, smoothing) = (vec![control_moment], query.smoothing);
            let query = Query { moments, smoothing, ..Query::default() };
            for sampled in self.pass(query, (&weights, true), control)?.moments {
                calibrate(model, sum, (&sampled, &pooled), control)?;
            }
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
            let correction = |values: &[f64], controls: &[f64], total: fn(&Totals) -> f64| {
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
        Ok(Moments(all))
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
            _ if moment.is_of_scores() => value * value,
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
                    * self.solved.found.measured.leverage(i);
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

/// Turns S into S + E + ½(E C⁻¹D + D C⁻¹E), where E = P − C and D = S − C. If a level's curvature
/// has changed by the same factor in all its rows, that is exact however few of them were kept.
fn calibrate(
    model: &LinearModel,
    sum: &mut Symmetric,
    (sampled, pooled): (&Symmetric, &Symmetric),
    control: &Control,
) -> Result<()> {
    let plus = |first: &Symmetric, scale: f64, second: &Symmetric| {
        let mut sum = first.clone();
        sum.add(scale, second);
        sum
    };
    let (missed, changed) = (plus(pooled, -1.0, sampled), plus(sum, -1.0, sampled));
    sum.add(1.0, &missed);
    if model.head() < model.dim() {
        // The last term has entries between levels, for which an eliminated factor has no room.
        return Ok(());
    }
    let mut unit = vec![0.0; model.dim()];
    let inverse = model.factorise(&plus(sampled, SHRINKAGE, pooled), None, &unit, control)?;
    for j in 0..unit.len() {
        unit[j] = 1.0;
        let column = missed.apply(&inverse.solve(&changed.apply(&unit), control)?);
        (0..).zip(column).for_each(|(i, value)| {
            sum.add_to_entry(i, j, if i == j { value } else { 0.5 * value })
        });
        unit[j] = 0.0;
        control.poll()?;
    }
    Ok(())
}
