//! A fitted linear model, and its predictions.

use ndarray::{Array1, Array2, ArrayView1, ArrayView2, s};

use crate::control::Control;
use crate::design::{Matrix, Standardisation, Tile};
use crate::error::{Error, Result, ensure, finite, first_where};
use crate::inference::{Errors, Statistics};
use crate::memory::ensure_room;
use crate::model::{Family, LinearModel};
use crate::optim::Solution;
use crate::parallel;
use crate::warning::Warning;

/// What an infinite effect adds to a linear predictor: enough to make any mean 0 or 1.
const INFINITE_EFFECT: f64 = 1e4;

/// What a prediction is given as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scale {
    /// The linear predictor, with a column for each output.
    Margin,
    /// The mean response; for a classifier, a column of probabilities for each class.
    Response,
    /// The logarithm of that, accurate even where it would round to 0 or 1. It needs a link.
    LogResponse,
}

/// A fitted model.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fit {
    /// The family.
    pub family: Family,
    /// The slopes: one row, or for softmax one for each class. Softmax's are fixed by summing to
    /// zero over the classes, unless an L1 penalty fixes them.
    pub coefficients: Array2<f64>,
    /// An intercept for each of those rows; zero if none was fitted.
    pub intercepts: Array1<f64>,
    /// The covariance of the parameters, in the order of a [`Glm`](crate::Glm)'s, if it was asked
    /// for. Absorbed effects are left out, and with them the intercept. One that is not identified
    /// has infinite variance, and no covariance with the others.
    pub covariance: Option<Array2<f64>>,
    /// With a covariance: Pearson's estimate, or 1 if the family fixes it and it is not quasi.
    pub dispersion: Option<f64>,
    /// With a covariance: those of Student's t, or infinity for the normal law; see [`Fit::pivot`].
    pub degrees_of_freedom: Option<f64>,
    /// A negative binomial's θ. It is infinite, and the family Poisson's, without overdispersion.
    pub theta: Option<f64>,
    /// The deviance and the likelihood. A stream that forgets has none.
    pub statistics: Option<Statistics>,
    /// The columns that are the base of a factor, whose coefficients are held at zero.
    pub bases: Vec<usize>,
    /// For a pooled stream, its own estimate of its distance from the exact fit, in noise floors.
    /// The covariance counts the part of that which is due to sampling.
    pub stream_error: Option<f64>,
    /// Newton iterations made.
    pub n_iter: u64,
    /// Reasons to doubt the fit, each with its remedy.
    pub warnings: Vec<Warning>,
}

impl Fit {
    pub(super) fn new(model: &LinearModel, solution: &Solution) -> Self {
        let fit = Self::from_parameters(model, &solution.x.to_vec());
        Self { n_iter: solution.n_iter, warnings: solution.warnings.clone(), ..fit }
    }

    pub(super) fn from_parameters(model: &LinearModel, raw: &[f64]) -> Self {
        let (standardisation, outputs) = (&model.standardisation, model.family.outputs());
        let slope = |(k, j)| raw[k * standardisation.width() + standardisation.first() + j];
        let intercept =
            |k| if standardisation.intercept { raw[k * standardisation.width()] } else { 0.0 };
        Self {
            family: model.family,
            coefficients: Array2::from_shape_fn((outputs, standardisation.columns), slope),
            intercepts: Array1::from_shape_fn(outputs, intercept),
            covariance: None,
            dispersion: None,
            degrees_of_freedom: None,
            theta: model.family.shape(),
            statistics: None,
            bases: Vec::new(),
            stream_error: None,
            n_iter: 1,
            warnings: Vec::new(),
        }
    }

    /// What is predicted from before any row is known.
    pub(super) fn zero(family: Family, columns: usize) -> Self {
        let model =
            LinearModel { family, standardisation: Standardisation::identity(columns, false) };
        Self::from_parameters(&model, &vec![0.0; model.dim()])
    }

    /// With exact zeros for these standardised coordinates.
    pub(super) fn with_bases(mut self, model: &LinearModel, fixed: &[usize]) -> Self {
        self.bases = model.standardisation.columns_of(fixed).unwrap_or_default();
        self.bases.iter().for_each(|&j| self.coefficients.column_mut(j).fill(0.0));
        self
    }

    pub(super) fn with_errors(mut self, errors: Errors) -> Self {
        self.warnings.extend(errors.warnings);
        let (covariance, dispersion) = (Some(errors.covariance), Some(errors.dispersion));
        Self { covariance, dispersion, degrees_of_freedom: Some(errors.freedom), ..self }
    }

    /// The square roots of the covariance's diagonal.
    pub fn standard_errors(&self) -> Option<Array1<f64>> {
        self.covariance.as_ref().map(|covariance| covariance.diag().mapv(f64::sqrt))
    }

    /// Predictions for the rows of `x`. An offset has a column for each output.
    pub fn predict<'a>(
        &self,
        x: impl Into<Matrix<'a>>,
        offset: Option<ArrayView2<f64>>,
        scale: Scale,
    ) -> Result<Array2<f64>> {
        let (slopes, intercepts) = (self.coefficients.view(), self.intercepts.view());
        Self::predict_from(
            self.family,
            slopes,
            intercepts,
            &x.into(),
            offset,
            scale,
            &Control::default(),
        )
    }

    /// [`Fit::predict`] for coefficients that are kept elsewhere.
    #[doc(hidden)]
    pub fn predict_from(
        family: Family,
        slopes: ArrayView2<f64>,
        intercepts: ArrayView1<f64>,
        x: &Matrix,
        offset: Option<ArrayView2<f64>>,
        scale: Scale,
        control: &Control,
    ) -> Result<Array2<f64>> {
        let (family, n, (outputs, columns)) = (family.checked()?, x.nrows(), slopes.dim());
        let consistent = outputs == family.outputs() && intercepts.len() == outputs && columns > 0;
        ensure!(
            consistent,
            "coefficients",
            "do not match the intercepts and the family; fit again"
        );
        ensure!(
            scale != Scale::LogResponse || family.saturates(),
            "scale",
            "is LogResponse, but this family's mean may be negative; use Response"
        );
        x.check_columns(columns)?;
        if let Some(offset) = offset {
            let shape = offset.dim();
            ensure!(
                shape == (n, outputs),
                "offset",
                "has shape {shape:?}, but needs ({n}, {outputs})"
            );
            offset
                .columns()
                .into_iter()
                .try_for_each(|column| finite("offset", &column.to_vec()))?;
        }
        let both_classes = scale != Scale::Margin && family.is_classifier() && outputs == 1;
        let width = outputs + usize::from(both_classes);
        ensure_room("the predictions", n as f64 * width as f64, "predict fewer rows at a time")?;

        let standardisation = Standardisation::identity(x.parts().0.ncols(), false).with_factors(
            &x.factors(),
            0,
            |_| false,
        );
        let is_effect = |j: usize| j % columns >= standardisation.numeric();
        let finite = |(j, &x): (usize, &f64)| {
            if x.is_infinite() && is_effect(j) { INFINITE_EFFECT.copysign(x) } else { x }
        };
        let slopes = Tile::new(x, &standardisation)
            .vectors(&slopes.iter().enumerate().map(finite).collect::<Vec<_>>());
        let task_rows = ((1 << 18) / ((x.row_length() + 8) * outputs)).max(1);
        let work = |task: usize, _: &Control| {
            let (mut tile, mut predictors, mut out) =
                (Tile::in_place(x, &standardisation), Vec::new(), Vec::new());
            let end = n.min((task + 1) * task_rows);
            for run in tile.runs(task * task_rows..end) {
                let start = run.start;
                tile.load_range(x, &standardisation, run)?;
                predictors.resize(outputs * tile.len(), 0.0);
                tile.multiply(&slopes, &mut predictors);
                for i in 0..tile.len() {
                    let shift =
                        |k| intercepts[k] + offset.map_or(0.0, |offset| offset[(start + i, k)]);
                    let at = out.len();
                    out.extend((0..outputs).map(|k| predictors[k * tile.len() + i] + shift(k)));
                    finish_row(family, scale, both_classes, &mut out, at);
                }
            }
            Ok(out)
        };
        let (mut out, mut done, mut bad) = (Array2::zeros((n, width)), 0, None);
        parallel::for_each_ordered(n.div_ceil(task_rows), control, work, |part: Vec<f64>| {
            bad = bad.or(first_where(&part, |v| !v.is_finite()).map(|at| done + at / width));
            let mut rows = out.slice_mut(s![done..done + part.len() / width, ..]);
            rows.iter_mut().zip(&part).for_each(|(to, &from)| *to = from);
            done += part.len() / width;
        })?;
        let Some(row) = bad else { return Ok(out) };
        x.check_finite("X", control)?;
        Err(Error::invalid(
            "X",
            format!("makes the prediction overflow at row {row}; check its values"),
        ))
    }
}

/// Turns the linear predictors at `out[at..]` into that row's prediction.
pub(super) fn finish_row(
    family: Family,
    scale: Scale,
    both_classes: bool,
    out: &mut Vec<f64>,
    at: usize,
) {
    if !out[at..].iter().all(|z| z.is_finite()) {
        out[at] = f64::NAN;
    }
    let eta = out[at];
    match scale {
        Scale::Margin => {}
        Scale::Response => family.invert_link(&mut out[at..]),
        Scale::LogResponse => family.log_invert_link(&mut out[at..]),
    }
    if both_classes {
        // From the linear predictor, since 1 − p loses a small probability.
        out.insert(at, family.facts().link.rest(eta, scale == Scale::LogResponse));
    }
}
