//! What format 2 stores. Each field means what it does in the working type of the same name.
//!
//! The names here are the format, so none may change or take a new meaning. A new field that is an
//! `Option`, or has `#[serde(default)]`, needs no new version; earlier releases pass over it.
//! [`Family`], [`Penalty`] and [`Covariance`] are stored under their public names, which are fixed.

use serde::{Deserialize, Serialize};

use crate::encoding::{Floats, Indices};
use crate::inference::Covariance;
use crate::model::{Family, Penalty};

#[derive(Serialize, Deserialize)]
pub(crate) struct Stream {
    pub settings: Settings,
    pub columns: usize,
    pub seen: u64,
    pub pending: Rows,
    pub engine: Engine,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Settings {
    pub family: Family,
    pub penalty: Penalty,
    pub fit_intercept: bool,
    pub covariance: Option<Covariance>,
    pub tol: Option<f64>,
    pub max_iter: Option<u64>,
    pub seed: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Rows {
    /// Row after row. Sparse rows also have the other two arrays of the CSR format.
    pub values: Floats,
    pub indptr: Option<Indices>,
    pub indices: Indices,
    pub y: Floats,
    pub weights: Floats,
    pub offset: Floats,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Engine {
    Waiting,
    Tracker(Box<Tracker>),
    Diagonal(Box<Diagonal>),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Setup {
    /// Empty, like `factor`, when the columns are taken as they are.
    pub centre: Floats,
    pub factor: Floats,
    pub spread: Floats,
    pub null: Floats,
    pub response_spread: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Totals {
    pub deviance: f64,
    pub weight: f64,
    pub weight_squares: f64,
    pub score_squares: f64,
    pub curvature: f64,
    pub pearson: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Tracker {
    pub setup: Setup,
    pub theta: Floats,
    pub past_centre: Floats,
    pub past_totals: Totals,
    pub past_gradient: Floats,
    /// The upper triangle, row after row, as is `moment`.
    pub past_hessian: Floats,
    pub moment: Option<Floats>,
    pub held: Rows,
    pub audit_rows: Rows,
    pub audit_predictors: Floats,
    pub audit_spacing: u64,
    pub audit_wait: u64,
    pub totals: Totals,
    pub sketch: Floats,
    pub rows: u64,
    pub solved_at: u64,
    pub row_length: u32,
    pub null_rate: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Diagonal {
    pub setup: Setup,
    /// For each parameter in turn: its linear term, its curvature, and the prior part of that.
    pub parabolas: Floats,
    pub weight: f64,
    pub row_curvature: f64,
    pub order: OrderCheck,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct OrderCheck {
    pub rows: u64,
    pub origin: f64,
    pub sum: f64,
    pub squares: f64,
    pub run_sum: f64,
    pub run_squares: f64,
}
