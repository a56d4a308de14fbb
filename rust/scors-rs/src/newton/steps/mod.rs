//! The ways to find Newton's direction: the δ that minimises gᵀδ + ½δᵀHδ + Σ l1ⱼ|θⱼ + δⱼ|.

mod cholesky;
mod conjugate;
mod on_columns;
mod proximal;
mod subproblem;
mod working_set;

use super::hessian::Hessian;
use super::objective::{Objective, Point};
use super::stopping::Accuracy;
use crate::control::Control;
use crate::design::Dataset;
use crate::error::{Error, Result};
use crate::linalg::SOLVE_REDUCTION;
use crate::model::{LinearModel, Regulariser, RowCost};

/// The most parameters for which a Hessian is stored: 32 MB, and a tenth of a second to factorise.
pub(crate) const MAX_HESSIAN_DIM: usize = 2048;
/// Above this many parameters a lasso in memory is faster on a working set of columns, unless its
/// Hessian costs fewer passes than the second number, and d³ fewer than the third.
const LASSO_HESSIAN: (usize, f64, f64) = (256, 8.0, 100.0);

/// The curvature that a step needs from the passes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Needs {
    /// A stored Hessian, which may be old or sampled.
    Hessian,
    /// The diagonal, at every point.
    Diagonal,
    /// The diagonal and each row's curvature, at every point.
    RowCurvatures,
}

/// The quadratic model at the current point.
pub(crate) struct Local<'a> {
    pub objective: &'a Objective<'a>,
    pub point: &'a Point,
    pub hessian: &'a Hessian,
    pub accuracy: Accuracy,
}

impl Local<'_> {
    /// The share of its square that a solve for crossed effects may leave. Their residual can hide
    /// a larger gap, so it is the square of the usual share. Least squares can finish in one step.
    fn reduction(&self) -> f64 {
        match self.objective.model().family.facts().is_quadratic {
            true => SOLVE_REDUCTION,
            false => self.accuracy.reduction.powi(2),
        }
    }
}

pub(crate) trait Step {
    fn needs(&self) -> Needs;

    fn direction(&mut self, local: &Local, control: &Control) -> Result<Vec<f64>>;
}

/// The register of steps. `data` are the rows, if they are all in memory.
pub(crate) fn choose_step<'a>(
    model: &LinearModel,
    penalty: &Regulariser,
    data: Option<&'a Dataset<'a>>,
) -> Result<Box<dyn Step + 'a>> {
    let (dim, is_narrow) = (model.head(), model.head() <= MAX_HESSIAN_DIM);
    let has_cheap_hessian = |data: &Dataset| {
        let (cost, (most, passes, cube)) = (RowCost::of(model.family, data), LASSO_HESSIAN);
        let pass = data.len() as f64 * cost.gradient;
        dim <= most
            || dim < model.dim()
            || cost.hessian < passes * cost.gradient && (dim as f64).powi(3) < cube * pass
    };
    Ok(match (penalty.has_kinks(), data) {
        (false, _) if is_narrow => Box::new(cholesky::Cholesky),
        (false, data) => Box::new(conjugate::ConjugateGradients::new(model, data)),
        (true, data) if is_narrow && data.is_none_or(has_cheap_hessian) => {
            Box::new(proximal::Proximal)
        }
        (true, Some(data)) => Box::new(working_set::WorkingSet::new(model, data)?),
        (true, None) => {
            let what = format!("an L1 penalty or bounds on more than {MAX_HESSIAN_DIM} parameters");
            return Err(Error::unsupported(
                "a fit in batches",
                what,
                "use fit in memory, or partial_fit",
            ));
        }
    })
}
