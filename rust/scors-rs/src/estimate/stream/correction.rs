//! What the kept rows say of the error in the dropped rows' expansions.
//!
//! In each pool, a kept row's error r = s(η) − s₀ − a₀(η − η₀) is regressed on the pool's controls
//! and on a₀(η − η₀). The pool's totals give the fitted part for its dropped rows exactly, and only
//! the residuals are estimated from the sample.

use super::pool::{CONTROLS, SCORE, control_values};
use super::sample::Sample;
use super::sizes::{MEASURES, Measures};
use super::sums::Sums;
use crate::control::Control;
use crate::design::{Dataset, Tile};
use crate::error::Result;
use crate::kernels::Aligned;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{Factor, Symmetric, moved};
use crate::model::{LinearModel, Losses, Query, Totals, Worker, curvature, in_shares};

/// A pool's regression needs this many rows, counted by their weights.
const LEAST_EFFECTIVE_ROWS: f64 = 15.0;
/// The relative ridge that keeps collinear controls from magnifying rounding errors.
const RIDGE: f64 = 1e-8;
/// A pool keeps at least this share of its curvature, so that the objective stays convex.
const LEAST_CURVATURE: f64 = 0.05;

/// The kept rows at one point. With several outputs, output `k` of row `i` is at `k * n + i`.
#[derive(Default)]
pub(super) struct Measured {
    pub predictors: Vec<f64>,
    /// With Newton's curvature.
    pub losses: Losses,
    pub measures: Vec<[f64; MEASURES]>,
}

impl Measured {
    /// At the `query`'s parameters, with its smoothing, and with leverages from its sketch.
    pub(super) fn new(
        model: &LinearModel,
        data: &Dataset,
        query: &Query,
        control: &Control,
    ) -> Result<Self> {
        let (n, family, vectors) = (data.len(), model.family, query.vectors(model, data));
        let work = |rows: std::ops::Range<usize>| {
            let mut worker = Worker::new(model, data, query, &vectors, 0);
            let (mut predictors, mut all) = (vec![Vec::new(); family.outputs()], Vec::new());
            let mut measures = Measures::default();
            for run in worker.rows.tile.runs(rows) {
                worker.load(std::slice::from_ref(&run), run.end..n.min(run.end + run.len()))?;
                worker.leverage.resize(worker.rows.losses.score.len(), 0.0);
                measures.load(family, query.smoothing, &worker.rows, &worker.leverage);
                all.extend_from_slice(&measures.values);
                let outputs = predictors.iter_mut().zip(worker.rows.predictors.chunks(run.len()));
                outputs.for_each(|(all, part)| all.extend_from_slice(part));
            }
            Ok((predictors, all))
        };
        let mut out = Self { predictors: vec![0.0; n * family.outputs()], ..Self::default() };
        in_shares(
            (model, data),
            control,
            work,
            |(predictors, measures): (Vec<Vec<f64>>, Vec<_>)| {
                for (k, part) in predictors.iter().enumerate() {
                    out.predictors[k * n + out.measures.len()..][..part.len()]
                        .copy_from_slice(part);
                }
                out.measures.extend(measures);
            },
        )?;
        Ok(out.with_losses(model, &data.y, query.smoothing))
    }

    /// The rows at their origins η₀, without measures.
    pub(super) fn at_origins(sums: &Sums, sample: &Sample) -> Self {
        let (model, outputs) = (&sums.setup.model, sums.setup.model.family.outputs());
        let output = |k| sample.marks.origins.iter().skip(k).step_by(outputs).copied();
        let predictors = (0..outputs).flat_map(output).collect();
        Self { predictors, ..Self::default() }.with_losses(model, &sample.rows.y, sums.smoothing)
    }

    fn with_losses(mut self, model: &LinearModel, y: &[f64], smoothing: f64) -> Self {
        if !y.is_empty() {
            model.family.evaluate(&self.predictors, y, &mut self.losses);
            model.family.newton_curvature(
                smoothing,
                &self.predictors,
                y,
                &mut self.losses.curvature,
            );
        }
        self
    }

    fn len(&self) -> usize {
        self.losses.deviance.len()
    }

    /// The cells of row `i`.
    pub(super) fn cells(&self, i: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        (i..self.predictors.len()).step_by(self.len())
    }

    pub(super) fn leverage(&self, i: usize) -> f64 {
        self.measures[i][MEASURES - 1].powi(2)
    }

    /// The trace of row `i`'s curvature.
    pub(super) fn curvature(&self, i: usize) -> f64 {
        let a = &self.losses.curvature;
        if a.len() == self.len() {
            a[i]
        } else {
            self.cells(i).map(|at| a[at] * (1.0 - a[at])).sum()
        }
    }

    /// Estimates for all rows, of which row `i` has `weights[i]` and `stands_for[i]` more. It passes
    /// over a loss that overflows.
    pub(super) fn totals(&self, weights: &[f64], stands_for: &[f64]) -> Totals {
        let mut totals = Totals::default();
        for (i, (&w, &u)) in weights.iter().zip(stands_for).enumerate() {
            let squares: f64 = self.cells(i).map(|at| self.losses.score[at].powi(2)).sum();
            (totals.weight, totals.weight_squares) =
                (totals.weight + w + u, totals.weight_squares + w * (w + u));
            if squares.is_finite() {
                totals.deviance += (w + u) * self.losses.deviance[i];
                totals.score_squares += w * (w + u) * squares;
                totals.curvature += (w + u) * self.curvature(i);
            }
        }
        totals
    }
}

/// The correction at one point.
#[derive(Default)]
pub(super) struct Correction {
    /// The estimate of Σ w r x over the dropped rows.
    pub gradient: Vec<f64>,
    /// Its sampling variance, in the norm of H⁻¹.
    pub variance: f64,
    /// For each pool, the share that the regression adds to its curvature.
    pub slopes: Vec<f64>,
    /// For each kept row, the weight with which its own loss would make up the curvature that the
    /// pool lacks; and the gradient of those losses.
    pub extra_weights: Vec<f64>,
    pub extra_gradient: Vec<f64>,
    /// That gradient for the extra weights of before.
    pub last_extra_gradient: Vec<f64>,
    /// For each kept row: the size of its residual, and a₀(η − η₀)².
    pub residuals: Vec<f64>,
    pub movements: Vec<f64>,
}

/// The rows that a stream keeps, as its solves see them.
pub(super) struct Kept<'a> {
    pub sums: &'a Sums,
    pub sample: &'a Sample,
    pub data: Dataset<'a>,
    pub at_origins: Measured,
    /// For each pool, its rows that stand for others.
    pub members: Vec<Vec<usize>>,
}

impl<'a> Kept<'a> {
    pub(super) fn new(sums: &'a Sums, sample: &'a Sample) -> Result<Self> {
        let factors = &sums.setup.model.standardisation.factors;
        let data = sample.rows.view_with(&factors.iter().map(|f| f.levels).collect::<Vec<_>>())?;
        let mut members = vec![Vec::new(); sums.pools.len()];
        sample.sampled().for_each(|i| members[sample.marks.pools[i] as usize].push(i));
        let at_origins = if members.is_empty() {
            Measured::default()
        } else {
            Measured::at_origins(sums, sample)
        };
        Ok(Self { sums, sample, data, at_origins, members })
    }

    pub(super) fn model(&self) -> &LinearModel {
        &self.sums.setup.model
    }

    pub(super) fn weights(&self) -> &[f64] {
        self.data.weights.as_deref().unwrap_or_default()
    }

    /// Each row's own weight plus that of the rows that it stands for.
    pub(super) fn full_weights(&self) -> Vec<f64> {
        moved(self.weights(), 1.0, &self.sample.marks.stands_for)
    }

    /// What the square of row `i`'s error adds to the variance of a total.
    pub(super) fn variance_weight(&self, i: usize) -> f64 {
        self.sample.marks.stands_for[i] * (self.weights()[i] + self.sample.marks.stands_for[i])
    }

    /// Estimates for all rows at the null model.
    pub(super) fn null_totals(&self) -> Totals {
        let (setup, outputs) = (&self.sums.setup, self.model().family.outputs());
        let output = |k| {
            (0..self.data.len()).map(move |i| setup.null[k] + self.data.offset_at(i, k, outputs))
        };
        let null =
            Measured { predictors: (0..outputs).flat_map(output).collect(), ..Measured::default() };
        self.totals(&null.with_losses(&setup.model, &self.data.y, setup.first_smoothing()))
    }

    /// The median size of the residuals of all rows, where the kept ones are as `measured`.
    pub(super) fn median_residual(&self, measured: &Measured) -> f64 {
        let residuals =
            measured.predictors.iter().zip(&*self.data.y).map(|(eta, y)| (eta - y).abs());
        let mut sizes: Vec<(f64, f64)> = residuals.zip(self.full_weights()).collect();
        sizes.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut left = 0.5 * sizes.iter().map(|(_, weight)| weight).sum::<f64>();
        let is_middle = |(_, weight): &(f64, f64)| {
            left -= weight;
            left <= 0.0
        };
        sizes.into_iter().find(is_middle).map_or(0.0, |(size, _)| size)
    }

    /// The correction at `theta`, where the rows are as `now`. `last_extra` are the extra weights of
    /// the solve that found it.
    pub(super) fn correction(
        &self,
        (theta, now): (&[f64], &Measured),
        last_extra: &[f64],
        control: &Control,
    ) -> Result<Correction> {
        let (model, then, n) = (self.model(), &self.at_origins, self.sample.len());
        let zeros = || (vec![0.0; n], vec![0.0; model.dim()]);
        let ((residuals, gradient), (extra_weights, extra_gradient)) = (zeros(), zeros());
        let (movements, last_extra_gradient) = zeros();
        let (variance, slopes) = (0.0, vec![0.0; self.members.len()]);
        let mut out = Correction {
            gradient,
            variance,
            slopes,
            extra_weights,
            extra_gradient,
            last_extra_gradient,
            residuals,
            movements,
        };
        if self.members.iter().all(Vec::is_empty) {
            return Ok(out);
        }
        let mut change = moved(&now.predictors, -1.0, &then.predictors);
        let mut bend = vec![0.0; change.len()];
        curvature::multiply(&vec![1.0; n], &then.losses.curvature, &mut change, &mut bend);
        for i in self.sample.sampled() {
            out.movements[i] = now.cells(i).map(|at| bend[at] * change[at]).sum();
        }
        if model.family.facts().is_quadratic {
            return Ok(out);
        }

        let mut errors = moved(&moved(&now.losses.score, -1.0, &then.losses.score), -1.0, &bend);
        let mut regressors: Vec<Vec<f64>> = (0..CONTROLS)
            .map(|c| control_values(c, &self.data.y, &then.losses).collect())
            .collect();
        regressors.push(bend);
        let mut scales = [(); 3].map(|()| vec![0.0; errors.len()]);
        for (p, (rows, pool)) in self.members.iter().zip(&self.sums.pools).enumerate() {
            let weights: Vec<f64> =
                rows.iter().map(|&i| self.variance_weight(i) * now.leverage(i)).collect();
            let effective = weights.iter().sum::<f64>().powi(2) / inner(&weights, &weights);
            // A regression fits its own rows better than it does those that went.
            let mut inflation = 1.0;
            if effective >= LEAST_EFFECTIVE_ROWS && !pool.controls.is_empty() {
                let (fitted, slope) = regress((rows, &weights), n, &regressors, &mut errors);
                let totals = |c: usize| &pool.controls[c * model.dim()..][..model.dim()];
                add_scaled(
                    slope,
                    &moved(&pool.quadratic.at(theta).1, -1.0, totals(SCORE)),
                    &mut out.gradient,
                );
                for (k, block) in out.gradient.chunks_exact_mut(model.width()).enumerate() {
                    for (c, &coefficient) in fitted[k].iter().enumerate() {
                        add_scaled(
                            coefficient,
                            &totals(c)[k * block.len()..][..block.len()],
                            block,
                        );
                    }
                }
                out.slopes[p] = slope;
                inflation = (1.0 - regressors.len() as f64 / effective).powi(-2);
            }
            for (&i, weight) in rows.iter().zip(&weights) {
                let (u, squares) = (
                    self.sample.marks.stands_for[i],
                    now.cells(i).map(|at| errors[at].powi(2)).sum::<f64>(),
                );
                out.variance += inflation * weight * squares;
                out.residuals[i] = squares.sqrt();
                let covered = (1.0 + out.slopes[p]) * then.curvature(i) / now.curvature(i);
                out.extra_weights[i] = if covered < 1.0 { u * (1.0 - covered) } else { 0.0 };
                for at in now.cells(i) {
                    let score = now.losses.score[at];
                    scales[0][at] = u * errors[at];
                    scales[1][at] = out.extra_weights[i] * score;
                    scales[2][at] = last_extra.get(i).map_or(0.0, |extra| extra * score);
                }
            }
        }
        let [residual_part, extra, last] = transposed(model, &self.data, &scales, control)?;
        add_scaled(1.0, &residual_part, &mut out.gradient);
        model.centre_classes(&mut out.gradient, model.width());
        Ok(Correction { extra_gradient: extra, last_extra_gradient: last, ..out })
    }
}

/// Weighted least squares of these `rows`' `errors`, which it replaces by the residuals. Each output
/// has its own coefficients for the controls, and all share the slope on the last regressor.
fn regress(
    (rows, weights): (&[usize], &[f64]),
    n: usize,
    regressors: &[Vec<f64>],
    errors: &mut [f64],
) -> (Vec<Vec<f64>>, f64) {
    const COLUMNS: usize = CONTROLS + 2;
    let (mut partial, mut cross, mut square, mut whole) = (Vec::new(), 0.0, 0.0, 0.0);
    for first in (0..errors.len()).step_by(n) {
        let mut sums = [[0.0; COLUMNS]; COLUMNS - 1];
        for (&i, weight) in rows.iter().zip(weights) {
            let row: [f64; COLUMNS] = std::array::from_fn(|c| {
                regressors.get(c).map_or(errors[first + i], |all| all[first + i])
            });
            for (sums, value) in sums.iter_mut().zip(row) {
                sums.iter_mut().zip(row).for_each(|(sum, other)| *sum += weight * value * other);
            }
        }
        let entry = |a: usize, b: usize| sums[a][b] * (1.0 + RIDGE * f64::from(a == b));
        let factor = Factor::new(&Symmetric::from_fn(CONTROLS, entry));
        let [of_last, of_error] = [CONTROLS, CONTROLS + 1].map(|column| {
            factor.solve(&(0..CONTROLS).map(|c| sums[c][column]).collect::<Vec<_>>())
        });
        let last = &sums[CONTROLS];
        square += last[CONTROLS] - inner(&last[..CONTROLS], &of_last);
        cross += last[CONTROLS + 1] - inner(&last[..CONTROLS], &of_error);
        whole += last[CONTROLS];
        partial.push((of_last, of_error));
    }
    let slope = cross / (square + RIDGE * whole);
    let slope = if slope.is_finite() { slope.max(LEAST_CURVATURE - 1.0) } else { 0.0 };
    let fitted: Vec<Vec<f64>> =
        partial.iter().map(|(of_last, of_error)| moved(of_error, -slope, of_last)).collect();
    for (k, coefficients) in fitted.iter().enumerate() {
        for (values, coefficient) in regressors.iter().zip(coefficients.iter().chain([&slope])) {
            rows.iter().for_each(|i| errors[k * n + i] -= coefficient * values[k * n + i]);
        }
    }
    (fitted, slope)
}

/// Xᵀv for each of `vectors`, which have a run of values for each output.
fn transposed<const N: usize>(
    model: &LinearModel,
    data: &Dataset,
    vectors: &[Vec<f64>; N],
    control: &Control,
) -> Result<[Vec<f64>; N]> {
    let (map, n) = (&model.standardisation, data.len());
    let work = |rows: std::ops::Range<usize>| {
        let (mut tile, mut scales) = (Tile::in_place(&data.x, map), Vec::new());
        let mut sums = Aligned::zeros(N * model.family.outputs() * tile.stride());
        for run in tile.runs(rows) {
            tile.load_range(&data.x, map, run.clone())?;
            tile.expect(&data.x, run.end..n.min(run.end + run.len()));
            scales.clear();
            let outputs = vectors.iter().flat_map(|vector| vector.chunks_exact(n));
            outputs.for_each(|values| scales.extend_from_slice(&values[run.clone()]));
            tile.accumulate(&scales, &mut sums);
        }
        Ok(sums.unpadded(model.width()))
    };
    let mut all = vec![0.0; N * model.dim()];
    in_shares((model, data), control, work, |part| add_scaled(1.0, &part, &mut all))?;
    Ok(std::array::from_fn(|k| all[k * model.dim()..][..model.dim()].to_vec()))
}
