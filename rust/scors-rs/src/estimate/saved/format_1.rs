//! The reader of format 1, which stored a stream in postcard's encoding.
//!
//! postcard writes fields and variants by position, without names, so the types here are frozen:
//! nothing in them may be added, removed or moved. Only their conversion to the snapshot may change.

use serde::Deserialize;

use super::snapshot;
use crate::encoding::{Floats, Indices, damaged, require};
use crate::error::Result;
use crate::{inference, model};

#[derive(Deserialize)]
struct Stream {
    settings: Settings,
    seen: u64,
    pending: Rows,
    engine: Engine,
}

#[derive(Deserialize)]
struct Settings {
    family: Family,
    l1: f64,
    l2: f64,
    fit_intercept: bool,
    covariance: Option<Covariance>,
    tol: Option<f64>,
    max_iter: Option<u64>,
    seed: u64,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
enum Family {
    Gaussian,
    Logistic,
    Probit,
    Poisson,
    Gamma,
    Tweedie(f64),
    Huber(f64),
    Softmax(usize),
}

#[derive(Deserialize)]
enum Covariance {
    Model,
    Robust,
}

#[derive(Deserialize)]
struct Rows {
    columns: usize,
    outputs: usize,
    sparse: bool,
    values: Vec<f64>,
    indices: Vec<u32>,
    indptr: Vec<u32>,
    y: Vec<f64>,
    weights: Vec<f64>,
    offset: Vec<f64>,
}

#[derive(Deserialize)]
enum Engine {
    Waiting,
    Tracker(Box<Tracker>),
    Diagonal(Box<Diagonal>),
}

#[derive(Deserialize)]
struct Setup {
    family: Family,
    columns: usize,
    intercept: bool,
    centre: Vec<f64>,
    factor: Vec<f64>,
    /// The columns whose centre is not zero.
    centred: Vec<u32>,
    spread: Vec<f64>,
    null: Vec<f64>,
    response_spread: f64,
}

#[derive(Deserialize)]
struct Totals {
    deviance: f64,
    weight: f64,
    weight_squares: f64,
    score_squares: f64,
    curvature: f64,
    pearson: f64,
}

/// Row-major and square. Only the upper triangle has meaning.
#[derive(Deserialize)]
struct Symmetric {
    side: usize,
    cells: Vec<f64>,
}

#[derive(Deserialize)]
struct Tracker {
    setup: Setup,
    theta: Vec<f64>,
    past_centre: Vec<f64>,
    past_totals: Totals,
    past_gradient: Vec<f64>,
    past_hessian: Symmetric,
    moment: Option<Symmetric>,
    held: Rows,
    audit_rows: Rows,
    audit_predictors: Vec<f64>,
    audit_spacing: u64,
    audit_wait: u64,
    totals: Totals,
    sketch: Vec<f64>,
    rows: u64,
    solved_at: u64,
    row_length: u64,
    null_rate: f64,
}

#[derive(Deserialize)]
struct Diagonal {
    setup: Setup,
    /// The linear term, the curvature, and the prior part of that.
    parabolas: Vec<[f64; 3]>,
    weight: f64,
    row_curvature: f64,
    order_rows: u64,
    /// The origin, the sum, the squares, the run's sum, and the runs' squares.
    order_sums: [f64; 5],
}

/// What format 1 repeats in several parts, and the snapshot holds once.
#[derive(Clone, Copy, PartialEq)]
struct Shape {
    family: Family,
    columns: usize,
    intercept: bool,
}

/// The snapshot of the bytes that follow a header.
pub(crate) fn read(body: &[u8]) -> Result<snapshot::Stream> {
    let (Stream { settings, seen, pending, engine }, rest) =
        postcard::take_from_bytes(body).map_err(damaged)?;
    require(rest.is_empty(), "bytes beyond its end")?;
    let columns = pending.columns;
    let shape = Shape { family: settings.family, columns, intercept: settings.fit_intercept };
    let engine = match engine {
        Engine::Waiting => snapshot::Engine::Waiting,
        Engine::Tracker(tracker) => snapshot::Engine::Tracker(tracker.convert(shape)?.into()),
        Engine::Diagonal(diagonal) => snapshot::Engine::Diagonal(diagonal.convert(shape)?.into()),
    };
    let (settings, pending) = (settings.convert(), pending.convert(shape)?);
    Ok(snapshot::Stream { settings, columns, seen, pending, engine })
}

impl Settings {
    fn convert(self) -> snapshot::Settings {
        let Self { family, l1, l2, fit_intercept, covariance, tol, max_iter, seed } = self;
        let family = match family {
            Family::Gaussian => model::Family::Gaussian,
            Family::Logistic => model::Family::Logistic,
            Family::Probit => model::Family::Probit,
            Family::Poisson => model::Family::Poisson,
            Family::Gamma => model::Family::Gamma,
            Family::Tweedie(power) => model::Family::Tweedie { power },
            Family::Huber(delta) => model::Family::Huber { delta },
            Family::Softmax(classes) => model::Family::Softmax { classes },
        };
        let covariance = covariance.map(|kind| match kind {
            Covariance::Model => inference::Covariance::Model,
            Covariance::Robust => inference::Covariance::Robust,
        });
        let penalty = model::Penalty { l1, l2 };
        snapshot::Settings { family, penalty, fit_intercept, covariance, tol, max_iter, seed }
    }
}

impl Rows {
    fn convert(self, shape: Shape) -> Result<snapshot::Rows> {
        let outputs = if let Family::Softmax(classes) = shape.family { classes } else { 1 };
        require((self.columns, self.outputs) == (shape.columns, outputs), "rows of another model")?;
        let [values, y, weights, offset] =
            [self.values, self.y, self.weights, self.offset].map(Floats);
        let (indptr, indices) =
            (self.sparse.then_some(Indices(self.indptr)), Indices(self.indices));
        Ok(snapshot::Rows { values, indptr, indices, y, weights, offset })
    }
}

impl Setup {
    fn convert(self, shape: Shape) -> Result<snapshot::Setup> {
        let Self { family, columns, intercept, response_spread, .. } = self;
        require(Shape { family, columns, intercept } == shape, "the setup of another model")?;
        require(self.centred.len() <= self.centre.len(), "too many centred columns")?;
        let [centre, factor, spread, null] =
            [self.centre, self.factor, self.spread, self.null].map(Floats);
        Ok(snapshot::Setup { centre, factor, spread, null, response_spread })
    }
}

impl Totals {
    fn convert(self) -> snapshot::Totals {
        let Self { deviance, weight, weight_squares, score_squares, curvature, pearson } = self;
        snapshot::Totals { deviance, weight, weight_squares, score_squares, curvature, pearson }
    }
}

impl Symmetric {
    fn convert(self) -> Result<Floats> {
        let Self { side, cells } = self;
        require(side.checked_mul(side) == Some(cells.len()), "a matrix that is not square")?;
        Ok(Floats((0..side).flat_map(|i| &cells[i * side..][i..side]).copied().collect()))
    }
}

impl Tracker {
    fn convert(self, shape: Shape) -> Result<snapshot::Tracker> {
        Ok(snapshot::Tracker {
            setup: self.setup.convert(shape)?,
            theta: Floats(self.theta),
            past_centre: Floats(self.past_centre),
            past_totals: self.past_totals.convert(),
            past_gradient: Floats(self.past_gradient),
            past_hessian: self.past_hessian.convert()?,
            moment: self.moment.map(Symmetric::convert).transpose()?,
            held: self.held.convert(shape)?,
            audit_rows: self.audit_rows.convert(shape)?,
            audit_predictors: Floats(self.audit_predictors),
            audit_spacing: self.audit_spacing,
            audit_wait: self.audit_wait,
            totals: self.totals.convert(),
            sketch: Floats(self.sketch),
            rows: self.rows,
            solved_at: self.solved_at,
            row_length: self.row_length.try_into().map_err(damaged)?,
            null_rate: self.null_rate,
        })
    }
}

impl Diagonal {
    fn convert(self, shape: Shape) -> Result<snapshot::Diagonal> {
        let (rows, [origin, sum, squares, run_sum, run_squares]) =
            (self.order_rows, self.order_sums);
        Ok(snapshot::Diagonal {
            setup: self.setup.convert(shape)?,
            parabolas: Floats(self.parabolas.into_flattened()),
            weight: self.weight,
            row_curvature: self.row_curvature,
            order: snapshot::OrderCheck { rows, origin, sum, squares, run_sum, run_squares },
        })
    }
}
