//! The reader of format 1, which stored a stream in postcard's encoding.
//!
//! postcard writes fields and variants by position, without names, so the types here are frozen:
//! nothing in them may be added, removed or moved. Only their conversion to the snapshot may
//! change.

use serde::Deserialize;

use super::snapshot;
use crate::encoding::{Floats, Indices, Keys, damaged, require};
use crate::error::Result;
use crate::kernels::vector::soft_threshold;
use crate::linalg::NO_CURVATURE;
use crate::{inference, model};

/// The relative variance of a Hessian of which format 1 does not say whether it was sampled.
const SAMPLED_VARIANCE: f64 = 0.01;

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
#[expect(dead_code, reason = "fields are read by position, needed or not")]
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
#[expect(dead_code, reason = "fields are read by position, needed or not")]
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
    let (settings, mut rows) = (settings.convert(), vec![pending.convert(shape)?]);
    let (sums, audit) = match engine {
        Engine::Waiting => (None, None),
        Engine::Tracker(tracker) => {
            let (sums, held, audit) = tracker.convert(shape, &settings)?;
            rows.insert(0, held);
            (Some(sums.into()), Some(audit))
        }
        Engine::Diagonal(diagonal) => (Some(diagonal.convert(shape, &settings)?.into()), None),
    };
    let (pending, rows) = joined(rows)?;
    let zeros = |like: &Floats| Floats(vec![0.0; like.0.len()]);
    let (stands_for, origins, pools) =
        (zeros(&rows.y), zeros(&rows.offset), Indices(vec![0; rows.y.0.len()]));
    let sample = snapshot::Sample { rows, stands_for, origins, pools, levels: Vec::new() };
    let (max_rows, shuffled, factors, taken) = (None, false, Vec::new(), seen);
    Ok(snapshot::Stream {
        settings,
        max_rows,
        shuffled,
        columns,
        factors,
        seen,
        taken,
        pending,
        sample,
        sums,
        responses: None,
        audit,
    })
}

/// No rows of the same kind as the `parts`, and all of their rows.
fn joined(parts: Vec<snapshot::Rows>) -> Result<(snapshot::Rows, snapshot::Rows)> {
    let empty = || {
        let (values, indices, codes, y, weights, offset) = Default::default();
        let indptr = parts[0].indptr.as_ref().map(|_| Indices(vec![0]));
        snapshot::Rows {
            values,
            indptr,
            indices,
            codes,
            y,
            weights,
            offset,
            clusters: Keys::default(),
        }
    };
    let (none, mut all) = (empty(), empty());
    for part in parts {
        require(part.indptr.is_some() == all.indptr.is_some(), "rows of two kinds")?;
        let (ends, before) =
            (part.indptr.iter().flat_map(|ends| ends.0.iter().skip(1)), all.values.0.len() as u32);
        all.indptr
            .iter_mut()
            .for_each(|all| all.0.extend(ends.clone().map(|end| end.wrapping_add(before))));
        all.indices.0.extend(part.indices.0);
        let floats = [&mut all.values, &mut all.y, &mut all.weights, &mut all.offset];
        floats
            .into_iter()
            .zip([part.values, part.y, part.weights, part.offset])
            .for_each(|(all, part)| all.0.extend(part.0));
    }
    Ok((none, all))
}

/// Sums that know their rows only as a `past`.
fn sums_of(setup: snapshot::Setup, theta: Vec<f64>, past: snapshot::Past) -> snapshot::Sums {
    let (factors, pools, sketch, rates, thinned_at, trust, may_be_separated, smoothing) =
        Default::default();
    let (theta, totals, past) = (Floats(theta), past.quadratic.totals, Some(past));
    snapshot::Sums {
        setup,
        factors,
        theta,
        past,
        pools,
        regions: None,
        totals,
        sketch,
        rates,
        thinned_at,
        sampling_error: None,
        trust,
        may_be_separated,
        smoothing,
    }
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
        snapshot::Settings {
            family,
            penalty,
            fit_intercept,
            covariance,
            tol,
            max_iter,
            seed,
            terms: Default::default(),
        }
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
        Ok(snapshot::Rows {
            clusters: Keys::default(),
            values,
            indptr,
            indices,
            codes: Indices::default(),
            y,
            weights,
            offset,
        })
    }
}

impl Setup {
    fn convert(self, shape: Shape) -> Result<snapshot::Setup> {
        let Self { family, columns, intercept, response_spread, .. } = self;
        require(Shape { family, columns, intercept } == shape, "the setup of another model")?;
        require(self.centred.len() <= self.centre.len(), "too many centred columns")?;
        let [centre, factor, spread, null] =
            [self.centre, self.factor, self.spread, self.null].map(Floats);
        let (terms, deviations) = Default::default();
        Ok(snapshot::Setup { centre, factor, spread, null, response_spread, terms, deviations })
    }
}

impl Totals {
    fn convert(self) -> snapshot::Totals {
        let Self { deviance, weight, weight_squares, score_squares, curvature, pearson } = self;
        snapshot::Totals { deviance, weight, weight_squares, score_squares, curvature, pearson }
    }
}

impl Symmetric {
    fn convert(self) -> Result<snapshot::Matrix> {
        let Self { side, cells } = self;
        require(side.checked_mul(side) == Some(cells.len()), "a matrix that is not square")?;
        let triangle =
            Floats((0..side).flat_map(|i| &cells[i * side..][i..side]).copied().collect());
        Ok(snapshot::Matrix { triangle, ..Default::default() })
    }
}

impl Tracker {
    /// The sums, the rows that were held back, and the audit.
    fn convert(
        self,
        shape: Shape,
        settings: &snapshot::Settings,
    ) -> Result<(snapshot::Sums, snapshot::Rows, (snapshot::Rows, Floats))> {
        let (totals, hessian) = (self.past_totals.convert(), self.past_hessian.convert()?);
        let second = self.moment.map(Symmetric::convert).transpose()?;
        let moments = settings.covariance.map(|kind| {
            let (mut matrices, mut totals) = (vec![hessian.clone()], totals);
            matrices.extend(second);
            if let Family::Huber(_) = shape.family {
                totals.pearson = totals.score_squares * totals.weight / totals.weight_squares;
            }
            if kind == inference::Covariance::Model {
                matrices.drain(..matrices.len() - 1);
                // Huber's information is the plain Gram matrix, of which its Hessian is a share.
                let is_huber = matches!(shape.family, Family::Huber(_)) && totals.curvature > 0.0;
                let cells = matrices[0].triangle.0.iter_mut().filter(|_| is_huber);
                cells.for_each(|cell| *cell *= totals.weight / totals.curvature);
            }
            snapshot::Moments { matrices, totals, windowed_curvature: totals.curvature }
        });
        let (centre, gradient) = (Floats(self.past_centre), Floats(self.past_gradient));
        let past = snapshot::Past {
            quadratic: snapshot::Quadratic { centre, totals, gradient, hessian },
            moments,
            hessian_variance: SAMPLED_VARIANCE,
            movement: 0.0,
            gap: 0.0,
            moment_error: 0.0,
            separated: Vec::new(),
        };
        let sums = snapshot::Sums {
            totals: self.totals.convert(),
            ..sums_of(self.setup.convert(shape)?, self.theta, past)
        };
        let audit = (self.audit_rows.convert(shape)?, Floats(self.audit_predictors));
        Ok((sums, self.held.convert(shape)?, audit))
    }
}

impl Diagonal {
    /// Each parameter had the parabola ½hθ² − bθ.
    fn convert(self, shape: Shape, settings: &snapshot::Settings) -> Result<snapshot::Sums> {
        let (setup, weight) = (self.setup.convert(shape)?, self.weight);
        let (width, first) = (setup.spread.0.len().max(1), usize::from(shape.intercept));
        let least = |(j, &[linear, curvature, _]): (usize, &[f64; 3])| {
            let column = (j % width).checked_sub(first);
            let factor = column.map_or(0.0, |j| setup.factor.0.get(j).copied().unwrap_or(1.0));
            let curvature = curvature + weight * settings.penalty.l2 * factor * factor;
            let linear = soft_threshold(linear, weight * settings.penalty.l1 * factor);
            if curvature > NO_CURVATURE { linear / curvature } else { 0.0 }
        };
        let theta: Vec<f64> = self.parabolas.iter().enumerate().map(least).collect();
        let terms = self.parabolas.iter().zip(&theta);
        let gradient =
            Floats(terms.map(|([linear, curvature, _], x)| curvature * x - linear).collect());
        let diagonal = Floats(self.parabolas.iter().map(|parabola| parabola[1]).collect());
        // It kept no totals of the losses, so these are those of rows of unit weight and
        // dispersion.
        let curvature = self.row_curvature * weight;
        let totals = snapshot::Totals {
            deviance: 0.5 * curvature,
            weight,
            weight_squares: weight,
            score_squares: curvature,
            curvature,
            pearson: 0.0,
        };
        let hessian = snapshot::Matrix { diagonal, ..Default::default() };
        // Rows that it took one by one left it a noise floor or more from the exact fit.
        let gap = if self.order_rows > 0 { 0.5 * (theta.len() as f64).min(weight) } else { 0.0 };
        let past = snapshot::Past {
            quadratic: snapshot::Quadratic {
                centre: Floats(theta.clone()),
                totals,
                gradient,
                hessian,
            },
            moments: None,
            hessian_variance: 0.0,
            movement: 0.0,
            gap,
            moment_error: 0.0,
            separated: Vec::new(),
        };
        Ok(sums_of(setup, theta, past))
    }
}
