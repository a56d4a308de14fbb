//! Cross-validation. A fold is the same rows with other weights, so `X` is not copied.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ndarray::{Array1, Array2, ArrayView1, Axis};

use super::descent::Descent;
use super::losses::mean_deviances;
use super::{Grid, add_new_kinds};
use crate::control::Control;
use crate::design::Dataset;
use crate::error::{Result, ensure};
use crate::estimate::Estimator;
use crate::estimate::effects::InfiniteEffects;
use crate::model::LinearModel;
use crate::parallel;
use crate::warning::Warning;

/// The held-out rows are read once for this many alphas.
const POINTS_A_READING: usize = 16;

/// The rows to fit, and the rows on which to measure that fit. A row may be listed several times.
#[derive(Clone, Debug, PartialEq)]
pub struct Fold {
    train: Vec<usize>,
    test: Vec<usize>,
}

impl Fold {
    /// A fold of these rows, counted from zero.
    pub fn new(train: Vec<usize>, test: Vec<usize>) -> Self {
        Self { train, test }
    }
}

/// How well each penalty of a [`Grid`] predicts rows that it was not fitted to.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CrossValidation {
    /// The penalty's strengths, falling.
    pub alphas: Array1<f64>,
    /// The weighted mean deviance of the held-out rows, for each alpha and fold. A fold with no
    /// weight in one of its two parts is left out.
    pub deviance: Array2<f64>,
    /// The place in `alphas` of the least mean over the folds.
    pub best: usize,
    /// The place of the largest alpha whose mean is within one standard error of that.
    pub within_one_error: usize,
    /// Says if some fold's fit did not converge.
    pub warnings: Vec<Warning>,
}

impl Estimator {
    /// Fits each fold's path, on the threads of `control`, whose progress counts fits. Default
    /// alphas come from all the rows, and do not end early.
    pub fn cross_validate(
        &self,
        data: &Dataset,
        grid: &Grid,
        folds: &[Fold],
        control: &Control,
    ) -> Result<CrossValidation> {
        let (settings, data) = self.for_path(data, grid, control)?;
        let (_, data) = InfiniteEffects::remove_from(settings.family, &data)?;
        let (n, rows) =
            (data.len(), folds.iter().flat_map(|fold| fold.train.iter().chain(&fold.test)));
        let last = rows.copied().max().unwrap_or_default();
        ensure!(last < n, "cv", "lists row {last}, but X has {n} rows; give positions from 0");
        let has_weight = |rows: &[usize]| rows.iter().any(|&i| data.weight(i) > 0.0);
        let folds: Vec<_> =
            folds.iter().filter(|f| has_weight(&f.train) && has_weight(&f.test)).collect();
        ensure!(
            !folds.is_empty(),
            "cv",
            "has no fold with weight in both its training and its test rows"
        );
        let alphas = control.nested(control.threads(), |control| {
            Descent::new(&settings, &data, control).map(|descent| grid.alphas_for(&descent))
        })?;

        let (done, total) = (AtomicU64::new(0), (folds.len() * alphas.len()) as u64);
        let show = |_| control.report(done.load(Relaxed), Some(total));
        let each = control.threads() / folds.len();
        let work = |at: usize, control: &Control| {
            let count = || done.fetch_add(1, Relaxed);
            control.nested(each, |control| {
                settings.validate(&data, folds[at], &alphas, count, control)
            })
        };
        let (mut columns, mut warnings) = (Vec::new(), Vec::new());
        let watched = Control::new(control.threads()).observer(&show);
        parallel::for_each_ordered(folds.len(), &watched, work, |(column, found)| {
            columns.push(column);
            add_new_kinds(&mut warnings, &found);
        })?;
        let deviance = Array2::from_shape_fn((alphas.len(), folds.len()), |(a, f)| columns[f][a]);
        let means = deviance.sum_axis(Axis(1)) / folds.len() as f64;
        let least = means.iter().copied().fold(f64::INFINITY, f64::min);
        ensure!(
            least.is_finite(),
            "X",
            "makes the held-out deviance overflow at every alpha; check it for extreme values"
        );
        let first_below = |limit: f64| means.iter().position(|&mean| mean <= limit).unwrap_or(0);
        let best = first_below(least);
        let within_one_error = first_below(least + standard_error(deviance.row(best)));
        Ok(CrossValidation { alphas: alphas.into(), deviance, best, within_one_error, warnings })
    }

    /// One fold's held-out deviance at each alpha. It calls `count` after each fit.
    fn validate(
        &self,
        data: &Dataset,
        fold: &Fold,
        alphas: &[f64],
        count: impl Fn() -> u64,
        control: &Control,
    ) -> Result<(Vec<f64>, Vec<Warning>)> {
        let mut weights = vec![0.0; data.len()];
        fold.train.iter().for_each(|&i| weights[i] += data.weight(i));
        let train = Dataset { weights: Some(weights.into()), ..data.with_x(data.x.clone()) };
        let (_, train) = InfiniteEffects::remove_from(self.family, &train)?;
        let mut test: Vec<usize> =
            fold.test.iter().copied().filter(|&i| data.weight(i) > 0.0).collect();
        test.sort_unstable();
        let model = LinearModel {
            family: self.family,
            standardisation: data.x.raw_map(self.fit_intercept),
        };
        let (mut points, mut deviances, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
        Descent::new(self, &train, control)?.run(alphas, control, &mut |knot| {
            let at = points.len();
            points.resize(at + model.dim(), 0.0);
            knot.parameters.iter().for_each(|&(j, value)| points[at + j] = value);
            let waiting = points.len() / model.dim();
            if waiting == POINTS_A_READING || deviances.len() + waiting == alphas.len() {
                deviances.extend(mean_deviances((&model, data), &points, &test, control)?);
                points.clear();
            }
            add_new_kinds(&mut warnings, &knot.warnings);
            count();
            Ok(true)
        })?;
        // A fold may lack a class or a level, and that says nothing against the data.
        warnings.retain(|warning| matches!(warning, Warning::NotConverged { .. }));
        Ok((deviances, warnings))
    }
}

/// Of the mean of `values`; zero if there is only one.
fn standard_error(values: ArrayView1<f64>) -> f64 {
    if values.len() > 1 { values.std(1.0) / (values.len() as f64).sqrt() } else { 0.0 }
}
