//! The settings of a fit.

use ndarray::ArrayView1;
use serde::{Deserialize, Serialize};

use super::exact::{self, Limits, MAX_EXPONENT, Optimum};
use super::newton::Source;
use super::setup::Setup;
use super::{Fit, Stream};
use crate::control::setters;
use crate::data::Frame;
use crate::error::{ensure, non_negative};
use crate::inference::Moments;
use crate::objectives::glm::{Design, Query, Rows, summarise};
use crate::objectives::parameters;
use crate::{Control, Covariance, Dataset, Error, Family, Glm, Penalty, Result};

/// Fits a generalised linear model to raw, unscaled columns, with nothing to tune.
///
/// It minimises the weighted mean loss plus the penalty, as a [`Glm`] defines them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Estimator {
    pub(super) family: Family,
    pub(super) penalty: Penalty,
    pub(super) fit_intercept: bool,
    pub(super) covariance: Option<Covariance>,
    tol: Option<f64>,
    max_iter: Option<u64>,
    pub(super) seed: u64,
}

impl Estimator {
    /// A model with an intercept and no penalty.
    pub fn new(family: Family) -> Self {
        let (penalty, covariance, tol, max_iter, seed) = Default::default();
        Self { family, penalty, fit_intercept: true, covariance, tol, max_iter, seed }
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

    /// The optimum.
    pub fn fit(&self, data: &Dataset) -> Result<Fit> {
        self.fit_with(data, None, &Control::default()).map(|(fit, _)| fit)
    }

    /// The optimum, from the parameters `x0` if given, and a stream that can go on from it.
    pub fn fit_with(
        &self,
        data: &Dataset,
        x0: Option<ArrayView1<f64>>,
        control: &Control,
    ) -> Result<(Fit, Stream)> {
        let (settings, design) = self.checked(data.x.ncols(), control)?;
        let glm = Glm::trusting(data.clone(), settings.family)?.fit_intercept(self.fit_intercept);
        let x0 = x0.map(|x0| parameters(&glm, "x0", x0)).transpose()?;
        let setup = Setup::new(&design, data, MAX_EXPONENT)?;
        let optimum = exact::optimum(&setup, data, self.penalty, x0, self.limits(), control)?;
        let mut source = |query: &Query, control: &Control| {
            summarise(&setup.design, data, Rows::all(data), query, control)
        };
        let (fit, moments) = settings.conclude(&setup, &optimum, &mut source, control)?;
        Ok((fit, Stream::after_fit(settings, setup, optimum, moments, &data.x, data.len() as u64)))
    }

    /// Whether `other` defines the same objective and covariance, whatever its limits and seed.
    pub fn is_same_model(&self, other: &Self) -> bool {
        let model = |e: &Self| (e.family.checked().ok(), e.penalty, e.fit_intercept, e.covariance);
        model(self) == model(other)
    }

    /// The design for raw rows, for settings that have been checked.
    pub(super) fn design(&self, columns: usize) -> Design {
        Design { family: self.family, frame: Frame::identity(columns, self.fit_intercept) }
    }

    pub(super) fn limits(&self) -> Limits {
        Limits { tol: self.tol, max_iter: self.max_iter, record_every: None, seed: self.seed }
    }

    /// These settings in normal form, and their design for raw rows of `columns` values.
    pub(super) fn checked(&self, columns: usize, control: &Control) -> Result<(Self, Design)> {
        self.penalty.check()?;
        non_negative("tol", self.tol.unwrap_or_default())?;
        ensure!(self.max_iter != Some(0), "max_iter", "must be at least 1, got 0");
        ensure!(columns > 0, "X", "has no columns; it needs at least one");
        let design = Design::raw(self.family.checked()?, columns, self.fit_intercept)?;
        if self.covariance.is_some() {
            if self.penalty.l1 > 0.0 {
                return Err(Error::unsupported(
                    "a covariance",
                    "an L1 penalty, whose estimates are not normally distributed",
                    "set l1_ratio (or l1) to 0, or leave the covariance out",
                ));
            }
            design.ensure_room_for_matrices(control)?;
        }
        Ok((Self { family: design.family, ..self.clone() }, design))
    }

    /// The fit at an optimum, with one more pass if a covariance is wanted.
    pub(super) fn conclude(
        &self,
        setup: &Setup,
        optimum: &Optimum,
        source: &mut Source,
        control: &Control,
    ) -> Result<(Fit, Option<Moments>)> {
        let measure = |kind: Covariance| {
            Moments::measure(kind, &setup.design, &optimum.theta, source, control)
        };
        let moments = self.covariance.map(measure).transpose()?;
        Ok((self.report(setup, optimum, moments.as_ref())?, moments))
    }

    pub(super) fn report(
        &self,
        setup: &Setup,
        optimum: &Optimum,
        moments: Option<&Moments>,
    ) -> Result<Fit> {
        let mut fit = Fit::new(&setup.design, &optimum.solution);
        if let Some(moments) = moments {
            let ridge = setup.regulariser(self.penalty, moments.weight).l2;
            moments.fill(&setup.design, &ridge, &optimum.runaway, &mut fit)?;
        }
        Ok(fit)
    }
}
