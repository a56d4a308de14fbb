//! The settings of a fit.

use ndarray::ArrayView1;
use serde::{Deserialize, Serialize};

use super::effects::{InfiniteEffects, with_finite_effects};
use super::exact::{self, Fitting, MAX_EXPONENT};
use super::{Fit, Stream};
use crate::control::{Control, setters};
use crate::design::{Dataset, Levels, Matrix, Placed, check_total_weight, median, sample_rows};
use crate::error::{Error, Result, ensure, non_negative};
use crate::inference::{Covariance, Estimate, Moments, Statistics, curvature_window};
use crate::kernels::vector::inner;
use crate::linalg::moved;
use crate::model::{
    ColumnTerms, Evaluated, Family, Glm, LinearModel, Moment, Penalty, Query, Responses, Setup,
    parameters,
};
use crate::newton::{AllRows, Limits, MAX_HESSIAN_DIM, Optimum, Source};
use crate::warning::Warning;

/// Rows whose median residual sets the window for a kink's curvature, to about 4%.
const WINDOW_ROWS: usize = 1000;

/// Fits a generalised linear model to raw, unscaled columns, with nothing to tune.
///
/// It minimises the weighted mean loss plus the penalty, as a [`Glm`] defines them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Estimator {
    pub(super) family: Family,
    pub(super) penalty: Penalty,
    pub(super) fit_intercept: bool,
    pub(super) covariance: Option<Covariance>,
    pub(super) tol: Option<f64>,
    pub(super) max_iter: Option<u64>,
    pub(super) seed: u64,
    #[serde(default)]
    pub(super) terms: ColumnTerms,
}

/// Whether all the rows are at hand.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Route {
    Memory,
    Partitions,
}

impl Estimator {
    /// A model with an intercept and no penalty.
    pub fn new(family: Family) -> Self {
        let (penalty, covariance, tol, max_iter, seed, terms) = Default::default();
        Self { family, penalty, fit_intercept: true, covariance, tol, max_iter, seed, terms }
    }

    setters! {
        /// The penalty; none by default.
        penalty: Penalty,
        /// Whether to fit an intercept, as by default.
        fit_intercept: bool,
        /// Asks for the estimate's covariance.
        covariance: Covariance,
        /// Stops at an estimated gap of this share of the objective, measured from the saturated
        /// model. By default 1e-10, and small problems go on to rounding error.
        tol: f64,
        /// The most Newton iterations; 200 by default.
        max_iter: u64,
        /// The seed for sampling rows into the Hessian; 0 by default.
        seed: u64,
    }

    setters! {
        in terms;
        /// Whether to penalise each slope times its column's standard deviation. The slopes are
        /// still those of the raw columns. It needs all the rows in memory.
        standardize: bool,
        /// What multiplies the penalty of each numeric column, and then of each factor's levels.
        penalty_factor: Vec<f64>,
    }

    /// The least and the greatest slope of each numeric column, and then of each factor's levels.
    /// A bound may be infinite. Absorbed effects and a factor's base are not bounded.
    #[must_use]
    pub fn bounds(mut self, lower: Vec<f64>, upper: Vec<f64>) -> Self {
        (self.terms.lower, self.terms.upper) = (lower, upper);
        self
    }

    pub(super) fn with_terms(&self, terms: ColumnTerms) -> Self {
        Self { terms, ..self.clone() }
    }

    /// Refuses to standardise the penalty on a `route` that sees only some rows at a time.
    pub(super) fn refuse_standardize(&self, route: &str) -> Result<()> {
        let other = "give the columns' standard deviations as a lasso's penalty_factor, or their \
                     variances as a ridge's, or use fit in memory";
        match self.terms.standardize {
            true => Err(Error::unsupported("standardize", route, other)),
            false => Ok(()),
        }
    }

    /// The first look at `data`, which are all the rows if the penalty is standardised.
    pub(super) fn setup(
        &self,
        raw: &LinearModel,
        data: &Dataset,
        control: &Control,
    ) -> Result<Setup> {
        let mut setup = Setup { terms: self.terms.clone(), ..Setup::new(raw, data, MAX_EXPONENT)? };
        if self.terms.standardize {
            setup.deviations = data.deviations(MAX_EXPONENT, control)?;
        }
        Ok(setup)
    }

    /// The optimum.
    pub fn fit(&self, data: &Dataset) -> Result<Fit> {
        self.fit_with(data, None, &Control::default()).map(|(fit, _)| fit)
    }

    /// The optimum, from the parameters `x0` if given, and a stream that can go on from it.
    /// `x0` may hold the infinite effects of an earlier fit.
    pub fn fit_with(
        &self,
        data: &Dataset,
        x0: Option<ArrayView1<f64>>,
        control: &Control,
    ) -> Result<(Fit, Stream)> {
        check_total_weight(data.total_weight())?;
        let (settings, model) = self.checked(&data.x, Route::Memory, control)?;
        self.check_clusters(data.ways())?;
        self.check_terms(&data.x)?;
        let glm = Glm::trusting(data.clone(), settings.family)?.fit_intercept(self.fit_intercept);
        let x0 = x0.map(|x0| with_finite_effects(&model.standardisation, x0));
        let x0 = x0.map(|x0| parameters(&glm, "x0", x0.view())).transpose()?;
        let data = &Dataset { x: data.x.translated(control)?, ..data.clone() };
        let (all, (infinite, data)) = (data, &InfiniteEffects::remove_from(model.family, data)?);
        let (mut setup, source) = (self.setup(&model, data, control)?, AllRows::new(data));
        let solve = &|setup: &Setup, x0| {
            exact::optimum(setup, (data, &source), self.penalty, x0, self.limits(), control)
        };
        let optimum =
            Fitting { solve, source: &source, sample: data, control }.optimum(&mut setup, x0)?;
        let responses = Responses::of_all(&setup.model, all, control)?;
        let (mut fit, moments) =
            settings.conclude((&setup, &optimum), (&source, data), &responses, control)?;
        infinite.report(&model.standardisation, &mut fit);
        let stream =
            Stream::after_fit(settings, setup, optimum, moments, &data.x, data.len() as u64);
        Ok((fit, stream.with_responses(responses)))
    }

    /// Whether `other` defines the same objective and covariance, whatever its limits and seed.
    pub fn is_same_model(&self, other: &Self) -> bool {
        let model = |e: &Self| (e.family.checked().ok(), e.penalty, e.fit_intercept, e.covariance);
        model(self) == model(other) && self.terms == other.terms
    }

    pub(super) fn limits(&self) -> Limits {
        Limits { tol: self.tol, max_iter: self.max_iter, record_every: None, seed: self.seed }
    }

    /// These settings, checked, with the family under its usual name.
    pub(super) fn in_normal_form(&self) -> Result<Self> {
        self.penalty.check()?;
        self.terms.check()?;
        non_negative("tol", self.tol.unwrap_or_default())?;
        ensure!(self.max_iter != Some(0), "max_iter", "must be at least 1, got 0");
        Ok(Self { family: self.family.checked()?, ..self.clone() })
    }

    /// These settings in normal form, and their model of raw rows like those of `x`.
    pub(super) fn checked(
        &self,
        x: &Matrix,
        route: Route,
        control: &Control,
    ) -> Result<(Self, LinearModel)> {
        let (settings, factors) = (self.in_normal_form()?, x.factors());
        ensure!(x.ncols() > 0, "X", "has no columns; it needs at least one");
        let absorbed = factors.iter().filter(|levels| levels.is_absorbed).count();
        if absorbed > 0 && settings.family.outputs() > 1 {
            return Err(Error::unsupported(
                "absorb",
                "more than two classes",
                "list the factor as categorical",
            ));
        }
        if absorbed > 1 && route == Route::Partitions {
            let other =
                "absorb the largest and list the others as categorical, or use fit in memory";
            return Err(Error::unsupported("absorbing several factors", "batches or Dask", other));
        }
        let mut model = LinearModel::raw(settings.family, x.ncols(), self.fit_intercept)?;
        model.standardisation.columns = x.parts().0.ncols();
        settings.place_factors(&mut model, &factors, route);
        if model.standardisation.tail > 0 && model.head() <= MAX_HESSIAN_DIM {
            model.ensure_room_for_matrices(control)?;
        }
        if self.covariance.is_some() {
            if self.terms.is_bounded() {
                return Err(Error::unsupported(
                    "a covariance",
                    "bounds, at which estimates are not normally distributed",
                    "leave out the bounds or the covariance",
                ));
            }
            if self.penalty.l1 > 0.0 {
                return Err(Error::unsupported(
                    "a covariance",
                    "an L1 penalty, whose estimates are not normally distributed",
                    "set l1_ratio (or l1) to 0, or leave the covariance out",
                ));
            }
            self.covariance.map_or(Ok(()), |kind| kind.check(&model))?;
            model.for_covariance().ensure_room_for_matrices(control)?;
        }
        Ok((settings, model))
    }

    /// Checks that rows have clusters, in so many `ways`, just when the covariance needs them.
    pub(super) fn check_clusters(&self, ways: usize) -> Result<()> {
        match (self.covariance == Some(Covariance::Cluster), ways > 0) {
            (true, false) => Err(Error::invalid(
                "clusters",
                "must be given for the cluster covariance: a label for each row, which in a batch \
                 is the fifth item",
            )),
            (false, true) => Err(Error::invalid(
                "clusters",
                "were given, but only the cluster covariance reads them; set covariance to cluster",
            )),
            _ => Ok(()),
        }
    }

    /// Checks that the lists of terms suit the columns of `x`.
    pub(super) fn check_terms(&self, x: &Matrix) -> Result<()> {
        self.terms.check_count(x.parts().0.ncols() + x.parts().1.len())
    }

    /// Gives `model` these factors, and eliminates those that the method can.
    pub(super) fn place_factors(&self, model: &mut LinearModel, factors: &[Levels], route: Route) {
        // Only rows in memory have cross-tables, and a lasso's or bounded slopes cannot be
        // eliminated.
        let is_smooth = self.penalty.l1 == 0.0 && !self.terms.is_bounded();
        let most = if route == Route::Memory { factors.len() } else { 1 };
        let absorbs = factors.iter().any(|levels| levels.is_absorbed);
        let may_go = |levels: &Levels| {
            levels.is_absorbed || is_smooth && (route == Route::Memory || !absorbs)
        };
        model.standardisation = model.standardisation.with_factors(
            factors,
            if self.family.outputs() == 1 { most } else { 0 },
            may_go,
        );
    }

    /// The fit at an optimum of `source`, with a pass or two more if a covariance is wanted.
    /// `sample` is some or all of the same rows.
    pub(super) fn conclude(
        &self,
        (setup, optimum): (&Setup, &Optimum),
        (source, sample): (&dyn Source, &Dataset),
        responses: &Responses,
        control: &Control,
    ) -> Result<(Fit, Option<Moments>)> {
        let (model, theta) = (&setup.model.for_covariance(), &optimum.theta);
        let measure = |kind: Covariance| {
            let mut query = Query { by_qr: optimum.needs_qr, ..kind.query(model.family, theta) };
            if model.family.facts().kink.is_some() {
                query.window = curvature_window(
                    median_residual(model, sample, theta)?,
                    theta.len(),
                    source.rows(),
                );
            }
            let ridge = |weight| setup.regulariser(self.penalty, weight).l2;
            let known = optimum.constant_hessian(model);
            let pass = |query: &Query| match (known, &query.moments[..]) {
                (Some(hessian), [Moment::Hessian | Moment::Information, others @ ..]) => {
                    let rest = Query { moments: others.to_vec(), ..query.clone() };
                    let mut sums = source.pass(model, &rest, control)?;
                    sums.moments.insert(0, hessian.clone().for_inference());
                    Ok(sums)
                }
                _ => source.pass(model, query, control),
            };
            Moments::measure(kind, (model, ridge), query, pass, control)
        };
        let moments = self.covariance.map(measure).transpose()?;
        let mut fit = self.report(setup, optimum, moments.as_ref(), control)?;
        // The last step was not evaluated. Along it the loss is quadratic, and the objective least.
        let (rows, gradient) = (&optimum.point.rows, &optimum.point.gradient);
        let step = moved(theta, -1.0, &optimum.point.theta);
        let has_kinks = self.penalty.l1 > 0.0 || self.terms.is_bounded();
        let bend = if has_kinks { 0.0 } else { -0.5 * inner(gradient, &step) };
        let loss = rows.totals.deviance + inner(&rows.gradient, &step) + bend;
        fit.statistics = Some(self.statistics((setup, optimum), loss, Some(responses), control)?);
        fit.theta = fit.theta.or(self.family.has_free_shape().then_some(f64::INFINITY));
        Ok((fit, moments))
    }

    /// For an optimum at which the rows have this `loss`.
    pub(super) fn statistics(
        &self,
        (setup, optimum): (&Setup, &Optimum),
        loss: f64,
        responses: Option<&Responses>,
        control: &Control,
    ) -> Result<Statistics> {
        let (model, fixed) = (&setup.model, setup.fixed(self.penalty));
        let outputs = model.family.outputs();
        let is_collinear =
            optimum.solution.warnings.iter().any(|w| matches!(w, Warning::Collinear { .. }));
        let rank = match optimum.point.rows.hessian.as_ref().filter(|_| is_collinear) {
            Some(hessian) => {
                let ridge = setup.regulariser(self.penalty, optimum.point.totals.weight).l2;
                model.factorise(hessian, optimum.point.rows.roots.first(), &ridge, control)?.rank()
            }
            None => {
                // Of the absorbed factors without a base, all but one have a level too many.
                let floats = |f: &&Placed| {
                    f.levels.is_absorbed && !fixed.iter().any(|j| f.span().contains(j))
                };
                model.dim() - model.standardisation.factors.iter().filter(floats).skip(1).count()
            }
        };
        let free = rank.saturating_sub(fixed.len() * outputs);
        let count = match self.penalty.l1 > 0.0 {
            true => optimum.theta.iter().filter(|&&x| x != 0.0).count().min(free),
            // One class's parameters follow from the others'.
            false => free * (outputs - 1).max(1) / outputs,
        };
        let count = count + usize::from(self.family.has_free_shape());
        let intercept = self.fit_intercept || model.standardisation.carrier().is_some();
        Ok(Statistics::new((model.family, intercept), 2.0 * loss, responses, count as f64))
    }

    pub(super) fn report(
        &self,
        setup: &Setup,
        optimum: &Optimum,
        moments: Option<&Moments>,
        control: &Control,
    ) -> Result<Fit> {
        let fixed = setup.fixed(self.penalty);
        let fit = Fit::new(&setup.model, &optimum.solution).with_bases(&setup.model, &fixed);
        let Some((moments, kind)) = moments.zip(self.covariance) else { return Ok(fit) };
        let ridge = setup.regulariser(self.penalty, moments.0.totals.weight).l2;
        let Optimum { theta, separated, .. } = optimum;
        let estimate =
            Estimate { model: &setup.model, theta, ridge: &ridge, fixed: &fixed, separated };
        let mut errors = moments.errors(kind, estimate, control)?;
        let is_collinear = |w: &Warning| matches!(w, Warning::Collinear { .. });
        if fit
            .warnings
            .iter()
            .any(|w| is_collinear(w) || matches!(w, Warning::Separated | Warning::OnEdge))
        {
            errors.warnings.retain(|w| !is_collinear(w));
        }
        Ok(fit.with_errors(errors))
    }
}

fn median_residual(model: &LinearModel, data: &Dataset, theta: &[f64]) -> Result<f64> {
    let runs: Vec<_> = sample_rows(data, WINDOW_ROWS).into_iter().map(|i| i..i + 1).collect();
    let mut rows = Evaluated::new(model, data);
    rows.load(model, data, &runs, &rows.tile.vectors(theta))?;
    let mut sizes: Vec<f64> =
        rows.predictors.iter().zip(&rows.y).map(|(eta, y)| (eta - y).abs()).collect();
    Ok(median(&mut sizes))
}
