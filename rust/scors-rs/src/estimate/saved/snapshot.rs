//! What format 2 stores. Each field means what it does in the working type of the same name.
//!
//! The names here are the format, so none may change or take a new meaning. A new field that is an
//! `Option`, or has `#[serde(default)]`, needs no new version; earlier releases pass over it.
//! [`Family`], [`Penalty`] and [`Covariance`] are stored under their public names, which are fixed.

use serde::{Deserialize, Serialize};

use crate::encoding::{Floats, Indices, Keys};
use crate::inference::Covariance;
use crate::model::{ColumnTerms, Family, Penalty};

/// The family, the numeric columns and the factors that saved rows must suit.
pub(crate) type Shape<'a> = (Family, usize, &'a [crate::design::Levels]);

#[derive(Serialize, Deserialize)]
pub(crate) struct Stream {
    pub settings: Settings,
    pub max_rows: Option<usize>,
    pub shuffled: bool,
    /// The numeric ones.
    pub columns: usize,
    pub factors: Vec<Levels>,
    pub seen: u64,
    pub taken: u64,
    pub pending: Rows,
    pub sample: Sample,
    pub sums: Option<Box<Sums>>,
    pub responses: Option<Responses>,
    /// Only from format 1: some of the past's rows, and their linear predictors when they were
    /// summed.
    #[serde(skip)]
    pub audit: Option<(Rows, Floats)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Levels {
    pub count: usize,
    pub first: usize,
    pub is_absorbed: bool,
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
    #[serde(default)]
    pub terms: ColumnTerms,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Rows {
    /// Row after row. Sparse rows also have the other two arrays of the CSR format.
    pub values: Floats,
    pub indptr: Option<Indices>,
    pub indices: Indices,
    /// Row after row, a level of each factor.
    pub codes: Indices,
    pub y: Floats,
    pub weights: Floats,
    pub offset: Floats,
    /// Row after row, a label for each way of clustering.
    #[serde(default)]
    pub clusters: Keys,
}

/// The same number of sums for each key.
#[derive(Serialize, Deserialize)]
pub(crate) struct Groups {
    pub keys: Keys,
    pub sums: Floats,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Responses {
    pub rows: f64,
    pub weight: f64,
    pub mean: f64,
    pub spread: f64,
    pub terms: f64,
    pub classes: Floats,
    pub offsets: Groups,
    #[serde(default)]
    pub excess: f64,
    pub lacks_offsets: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Sample {
    pub rows: Rows,
    pub stands_for: Floats,
    pub origins: Floats,
    pub pools: Indices,
    pub levels: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Setup {
    /// Empty, like `factor`, when the columns are taken as they are.
    pub centre: Floats,
    pub factor: Floats,
    pub spread: Floats,
    pub null: Floats,
    pub response_spread: f64,
    #[serde(default)]
    pub terms: ColumnTerms,
    #[serde(default)]
    pub deviations: Floats,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub deviance: f64,
    pub weight: f64,
    pub weight_squares: f64,
    pub score_squares: f64,
    pub curvature: f64,
    pub pearson: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Sums {
    pub setup: Setup,
    /// The levels that the sums have. With the settings, they fix the order of the coordinates.
    pub factors: Vec<Levels>,
    pub theta: Floats,
    pub past: Option<Past>,
    pub pools: Vec<Pool>,
    pub regions: Option<Regions>,
    pub totals: Totals,
    pub sketch: Floats,
    pub rates: Option<[f64; 4]>,
    pub thinned_at: u64,
    pub sampling_error: Option<f64>,
    pub trust: f64,
    pub may_be_separated: bool,
    pub smoothing: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Regions {
    pub vectors: Floats,
    pub shifts: Floats,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Pool {
    pub quadratic: Quadratic,
    pub controls: Floats,
    pub control_squares: Floats,
    pub second: Option<Matrix>,
    pub sampling_noise: f64,
    #[serde(default)]
    pub clusters: Vec<Groups>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Past {
    pub quadratic: Quadratic,
    pub moments: Option<Moments>,
    pub hessian_variance: f64,
    pub movement: f64,
    pub gap: f64,
    pub moment_error: f64,
    pub separated: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Moments {
    pub matrices: Vec<Matrix>,
    pub totals: Totals,
    pub windowed_curvature: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Quadratic {
    pub centre: Floats,
    pub totals: Totals,
    pub gradient: Floats,
    pub hessian: Matrix,
}

/// A symmetric matrix: a square, and after it any coordinates that have no entries with each other.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Matrix {
    /// The square's upper triangle, row after row.
    pub triangle: Floats,
    /// For each later coordinate, its entries with the square's, and with itself.
    pub border: Floats,
    pub diagonal: Floats,
}
