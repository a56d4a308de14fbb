//! The proximal Newton direction on a working set of columns, for a lasso with many parameters.
//!
//! The set is the parameters in the model and those that would gain most by entering. A gradient
//! or a move costs one column. The intercept follows every move, as if the columns were centred.

use super::subproblem::{Subproblem, minimise};
use super::{Local, Needs, Step};
use crate::control::Control;
use crate::design::{Columns, Dataset, Row};
use crate::error::Result;
use crate::kernels::dispatch;
use crate::linalg::{NO_CURVATURE, conjugate_gradients, select};
use crate::memory::ensure_room;
use crate::model::LinearModel;

/// The set grows by its own size, or by this many parameters if that is more.
const LEAST_GROWTH: usize = 100;
/// A parameter whose gradient is this share of its lasso strength joins too, which saves a pass
/// to fetch its column later.
const NEARLY_ACTIVE: f64 = 0.9;
/// The subproblem ends once a round gains this share of the gap at which the fit stops.
const OVERSHOOT: f64 = 0.1;
/// A solve on the support is cut short, since the signs that it assumes may be wrong.
const SOLVE_REDUCTION: f64 = 0.01;
const MOST_PRODUCTS: usize = 8;
/// What centring leaves of a constant column is rounding, below this share of its squares.
const CENTRING_ROUNDING: f64 = 1e-9;
/// Copies of the linear predictors that a step holds at once.
const COPIES: f64 = 8.0;

pub(super) struct WorkingSet<'a> {
    data: &'a Dataset<'a>,
    columns: Columns,
}

impl<'a> WorkingSet<'a> {
    pub(super) fn new(model: &LinearModel, data: &'a Dataset<'a>) -> Result<Self> {
        let count = COPIES * data.len() as f64 * model.family.outputs() as f64;
        ensure_room("an L1 fit's linear predictors", count, "use sgd, or fewer rows")?;
        Ok(Self { data, columns: Columns::default() })
    }
}

impl Step for WorkingSet<'_> {
    fn needs(&self) -> Needs {
        Needs::RowCurvatures
    }

    fn direction(&mut self, local: &Local, control: &Control) -> Result<Vec<f64>> {
        let Local { objective, point, hessian, accuracy } = local;
        let (model, width, gradient) =
            (objective.model(), objective.model().width(), &point.gradient);
        let follows =
            model.is_intercept(0) && model.dim() == width && hessian.diagonal[0] > NO_CURVATURE;
        let mut set = choose(local);
        set.retain(|&j| j > 0 || !follows);
        let mut wanted: Vec<usize> = set.iter().map(|j| j % width).collect();
        wanted.sort_unstable();
        wanted.dedup();
        self.columns.fetch(&self.data.x, &model.standardisation, &wanted, control)?;

        let weigh = |all: &Vec<f64>| (0..all.len()).map(|i| self.data.weight(i) * all[i]).collect();
        let weights: Vec<Vec<f64>> = point.rows.curvatures.iter().map(weigh).collect();
        let level = if follows { hessian.diagonal[0] } else { 0.0 };
        let coordinate = |&j: &usize| {
            let (column, squares) = (self.columns.get(j % width), point.rows.diagonal[j]);
            let mean =
                if follows { dispatch!(|simd| column.dot(simd, &weights[0])) / level } else { 0.0 };
            let centred = (squares - level * mean * mean).max(CENTRING_ROUNDING * squares);
            let (added, gradient) = (hessian.added[j], gradient[j] - mean * gradient[0]);
            Coordinate {
                output: j / width,
                column,
                mean,
                added,
                curvature: centred + added,
                gradient,
            }
        };
        let coordinates = set.iter().map(coordinate).collect();
        let probabilities = if weights.len() > 1 { &point.rows.curvatures[..] } else { &[] };
        let is_unweighted = weights[0].iter().all(|&w| w == 1.0);
        let hessian = ColumnHessian { coordinates, weights, is_unweighted, probabilities, level };
        let mut quadratic = OnColumns { moved: hessian.no_move(), hessian };

        let mut x = select(&point.theta, &set);
        let enough = (accuracy.reduction, OVERSHOOT * accuracy.wanted_gap);
        minimise(&mut quadratic, &mut x, &objective.penalty.select(&set), enough, control)?;
        let mut step = vec![0.0; model.dim()];
        set.iter().zip(x).for_each(|(&j, x)| step[j] = x - point.theta[j]);
        if follows {
            step[0] = -gradient[0] / level - quadratic.moved.mean;
        }
        Ok(step)
    }
}

/// The working set, in order.
fn choose(local: &Local) -> Vec<usize> {
    let (penalty, point) = (&local.objective.penalty, local.point);
    let (mut set, mut outside) = (Vec::new(), Vec::new());
    for (j, (&x, &gradient)) in point.theta.iter().zip(&point.gradient).enumerate() {
        let (breach, length) =
            (penalty.violation(j, x, gradient), || local.hessian.diagonal[j].sqrt());
        if penalty.is_smooth_at(j, x) {
            set.push(j);
        } else if breach != 0.0 {
            outside.push((breach.abs() / length(), j));
        } else if x == 0.0 && penalty.violation(j, x, gradient / NEARLY_ACTIVE) != 0.0 {
            outside.push(((gradient.abs() - penalty.l1[j]) / length(), j));
        }
    }
    let room = set.len().max(LEAST_GROWTH);
    if outside.len() > room {
        outside.select_nth_unstable_by(room, |a, b| b.0.total_cmp(&a.0));
        outside.truncate(room);
    }
    set.extend(outside.iter().map(|&(_, j)| j));
    set.sort_unstable();
    set
}

struct Coordinate<'a> {
    output: usize,
    column: Row<'a>,
    /// The column's mean under the rows' curvatures, if the intercept follows; else zero.
    mean: f64,
    /// The ridge and damping, and the whole curvature of the centred column with them.
    added: f64,
    curvature: f64,
    /// At the point from which the step is taken.
    gradient: f64,
}

/// A change of the coordinates, and what it does to the rows.
struct Move {
    coordinates: Vec<f64>,
    /// For each output, each row's change of linear predictor.
    predictors: Vec<Vec<f64>>,
    /// For softmax, each row's mean of those under its probabilities.
    row_means: Vec<f64>,
    /// The mean over the rows, which the intercept undoes.
    mean: f64,
}

/// The Hessian of the working set, as its columns and the rows' weighted curvatures.
struct ColumnHessian<'a> {
    coordinates: Vec<Coordinate<'a>>,
    weights: Vec<Vec<f64>>,
    is_unweighted: bool,
    /// Empty but for softmax.
    probabilities: &'a [Vec<f64>],
    /// The intercept's curvature, if it follows.
    level: f64,
}

impl ColumnHessian<'_> {
    fn no_move(&self) -> Move {
        let (coordinates, zeros) =
            (vec![0.0; self.coordinates.len()], vec![0.0; self.weights[0].len()]);
        let row_means = if self.probabilities.is_empty() { Vec::new() } else { zeros.clone() };
        Move { coordinates, predictors: vec![zeros; self.weights.len()], row_means, mean: 0.0 }
    }

    fn add(&self, j: usize, change: f64, to: &mut Move) {
        let Coordinate { output, column, mean, .. } = self.coordinates[j];
        to.coordinates[j] += change;
        to.mean += mean * change;
        dispatch!(|simd| column.add_to(simd, change, &mut to.predictors[output]));
        if let Some(probability) = self.probabilities.get(output) {
            column.entries().for_each(|(i, x)| to.row_means[i] += change * probability[i] * x);
        }
    }

    /// Coordinate `j` of the Hessian times a move.
    fn product(&self, j: usize, with: &Move) -> f64 {
        let Coordinate { output, column, mean, added, .. } = self.coordinates[j];
        let along = |values: &[f64]| {
            dispatch!(|simd| match self.is_unweighted {
                true => column.dot(simd, values),
                false => column.weighted_dot(simd, &self.weights[output], values),
            })
        };
        let shared = if with.row_means.is_empty() {
            self.level * mean * with.mean
        } else {
            along(&with.row_means)
        };
        added * with.coordinates[j] + along(&with.predictors[output]) - shared
    }
}

struct OnColumns<'a> {
    hessian: ColumnHessian<'a>,
    moved: Move,
}

impl Subproblem for OnColumns<'_> {
    fn curvature(&self, j: usize) -> f64 {
        self.hessian.coordinates[j].curvature
    }

    fn gradient(&self, j: usize) -> f64 {
        self.hessian.coordinates[j].gradient + self.hessian.product(j, &self.moved)
    }

    fn shift(&mut self, j: usize, change: f64) {
        self.hessian.add(j, change, &mut self.moved);
    }

    fn solve(&self, support: &[usize], rhs: &[f64], control: &Control) -> Result<Vec<f64>> {
        let apply = |v: &[f64]| {
            let mut trial = self.hessian.no_move();
            support.iter().zip(v).for_each(|(&j, &v)| self.hessian.add(j, v, &mut trial));
            control
                .poll()
                .map(|()| support.iter().map(|&j| self.hessian.product(j, &trial)).collect())
        };
        let precondition =
            |v: &[f64]| support.iter().zip(v).map(|(&j, v)| v / self.curvature(j)).collect();
        conjugate_gradients(
            rhs,
            apply,
            precondition,
            |first| SOLVE_REDUCTION * first,
            MOST_PRODUCTS,
        )
    }
}
