//! The proximal Newton direction on a working set of columns, for a lasso with many parameters.
//!
//! The set is the parameters in the model and those that would gain most by entering.

use super::on_columns::{ColumnHessian, Coordinate, OnColumns};
use super::subproblem::minimise;
use super::{Local, Needs, Step};
use crate::control::Control;
use crate::design::{Columns, Dataset};
use crate::error::Result;
use crate::kernels::dispatch;
use crate::linalg::{NO_CURVATURE, select};
use crate::memory::ensure_room;
use crate::model::LinearModel;

/// The set grows by its own size, or by this many parameters if that is more.
const LEAST_GROWTH: usize = 100;
/// A parameter whose gradient is this share of its lasso strength joins too, which saves a pass
/// to fetch its column later.
const NEARLY_ACTIVE: f64 = 0.9;
/// The subproblem ends once a round gains this share of the gap at which the fit stops.
const OVERSHOOT: f64 = 0.1;
/// What centring leaves of a constant column is rounding, below this share of its squares.
const CENTRING_ROUNDING: f64 = 1e-9;
/// Copies of the linear predictors that a step holds at once.
const COPIES: f64 = 13.0;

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
        let curvatures = (&point.rows.curvatures[..], &weights[..]);
        let mut quadratic = OnColumns::new(ColumnHessian::new(coordinates, curvatures, level));

        let mut x = select(&point.theta, &set);
        let enough = (accuracy.reduction, OVERSHOOT * accuracy.wanted_gap);
        minimise(&mut quadratic, &mut x, &objective.penalty.select(&set), enough, control)?;
        let mut step = vec![0.0; model.dim()];
        set.iter().zip(x).for_each(|(&j, x)| step[j] = x - point.theta[j]);
        if follows {
            step[0] = -gradient[0] / level - quadratic.mean_change();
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
