//! What Newton's method minimises: the loss of some rows, a quadratic for rows that are gone, and
//! a penalty. All are sums, in standardised coordinates.

use super::quadratic::Quadratic;
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::kernels::vector::{add_scaled, inner};
use crate::model::{
    LinearModel, Query, Regulariser, RowCost, Rows, Setup, Summary, Totals, summarise,
};

/// Rows that are seen only through passes.
pub(crate) trait Source {
    fn pass(&self, model: &LinearModel, query: &Query, control: &Control) -> Result<Summary>;
    fn rows(&self) -> f64;
    fn cost(&self, model: &LinearModel) -> RowCost;
}

/// Some rows of a dataset in memory.
pub(crate) struct InMemory<'a>(pub &'a Dataset<'a>, pub Rows<'a>);

impl<'a> InMemory<'a> {
    pub(crate) fn all(data: &'a Dataset<'a>) -> Self {
        Self(data, Rows::all(data))
    }
}

impl Source for InMemory<'_> {
    fn pass(&self, model: &LinearModel, query: &Query, control: &Control) -> Result<Summary> {
        summarise(model, self.0, self.1.clone(), query, control)
    }

    fn rows(&self) -> f64 {
        self.1.count() as f64
    }

    fn cost(&self, model: &LinearModel) -> RowCost {
        RowCost::of(model.family, self.0)
    }
}

pub(crate) struct Objective<'a> {
    pub setup: &'a Setup,
    pub source: &'a dyn Source,
    pub past: Option<&'a Quadratic>,
    pub penalty: Regulariser,
}

/// The objective at one point.
#[derive(Default)]
pub(crate) struct Point {
    pub theta: Vec<f64>,
    /// Infinite if anything overflowed.
    pub value: f64,
    /// The gradient of all but the lasso term.
    pub gradient: Vec<f64>,
    /// Of the rows and the past.
    pub totals: Totals,
    /// Of the rows alone.
    pub rows: Summary,
    /// The width over which a kink's curvature was smoothed.
    pub smoothing: f64,
}

impl Objective<'_> {
    pub(crate) fn model(&self) -> &LinearModel {
        &self.setup.model
    }

    /// One pass.
    pub(crate) fn evaluate(&self, mut query: Query, control: &Control) -> Result<Point> {
        if !query.theta.iter().all(|x| x.is_finite()) {
            return Ok(Point { value: f64::INFINITY, ..Point::default() });
        }
        // A lasso is used where rows are few, and there Fisher scoring can crawl or oscillate.
        query.observed = self.penalty.has_kinks() && self.past.is_none();
        let rows = self.source.pass(self.model(), &query, control)?;
        let (Query { theta, smoothing, .. }, mut totals) = (query, rows.totals);
        let (mut value, mut gradient) = (totals.deviance, rows.gradient.clone());
        if let Some(past) = self.past {
            let (past_value, past_gradient) = past.at(&theta);
            value += past_value;
            add_scaled(1.0, &past_gradient, &mut gradient);
            totals.add(&past.totals);
        }
        self.penalty.add_ridge_gradient(&theta, &mut gradient);
        value += self.penalty.value(&theta);
        let value = if value.is_finite() { value } else { f64::INFINITY };
        Ok(Point { theta, value, gradient, totals, rows, smoothing })
    }

    /// A pass at `point` whose gradient is the rows' Hessian times `direction`.
    pub(crate) fn along(
        &self,
        point: &Point,
        direction: &[f64],
        control: &Control,
    ) -> Result<Summary> {
        let (direction, smoothing) = (direction.to_vec(), point.smoothing);
        let query = Query { direction, smoothing, ..Query::at(&point.theta) };
        self.source.pass(self.model(), &query, control)
    }

    /// `gradient`·`step`, plus the change of the lasso term over that step from `theta`.
    pub(crate) fn derivative(&self, theta: &[f64], gradient: &[f64], step: &[f64]) -> f64 {
        let moving = (0..step.len()).filter(|&j| self.penalty.l1[j] > 0.0 && step[j] != 0.0);
        let lasso: f64 = moving.map(|j| self.penalty.lasso_change(j, theta[j], step[j])).sum();
        inner(gradient, step) + lasso
    }
}
