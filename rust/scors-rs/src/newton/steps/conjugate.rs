//! δ = −H⁻¹g by conjugate gradients, with a pass for each product and no stored Hessian.

use super::{Local, Needs, Step};
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{conjugate_gradients, reciprocals};
use crate::model::{LinearModel, hessian_product};

const MOST_PRODUCTS: usize = 1000;
/// The solve ends once its residual is this share of the gap at which the fit stops.
const OVERSHOOT: f64 = 0.01;

pub(super) struct ConjugateGradients<'a> {
    /// The rows, if their curvatures are kept so that a product evaluates no loss.
    data: Option<&'a Dataset<'a>>,
    /// The columns' means. Sparse columns are not centred, which would cost a third more products
    /// if the preconditioner did not make up for it.
    means: Vec<f64>,
}

impl<'a> ConjugateGradients<'a> {
    pub(super) fn new(model: &LinearModel, data: Option<&'a Dataset<'a>>) -> Self {
        // With many classes the curvatures would outweigh `X` itself.
        let data = data.filter(|data| model.family.outputs() <= data.x.row_length());
        Self { data, means: Vec::new() }
    }
}

impl Step for ConjugateGradients<'_> {
    fn needs(&self) -> Needs {
        if self.data.is_some() { Needs::RowCurvatures } else { Needs::Diagonal }
    }

    fn direction(&mut self, local: &Local, control: &Control) -> Result<Vec<f64>> {
        let Local { objective, point, hessian, accuracy } = local;
        let (model, inverse) = (objective.model(), reciprocals(&hessian.diagonal));
        let apply = |v: &[f64]| {
            let mut image = match self.data {
                Some(data) => hessian_product(model, data, &point.rows.curvatures, v, control)?,
                None => objective.along(point, v, control)?.gradient,
            };
            image
                .iter_mut()
                .zip(&hessian.added)
                .zip(v)
                .for_each(|((image, added), v)| *image += added * v);
            Ok(image)
        };
        if self.means.is_empty() && model.standardisation.intercept && model.family.outputs() == 1 {
            let mut intercept = vec![0.0; model.dim()];
            intercept[0] = inverse[0];
            self.means = apply(&intercept)?;
            self.means[0] = 0.0;
        }
        // A mean above its column's root mean square is due to a row that has lost its curvature.
        for (mean, squares) in self.means.iter_mut().zip(&hessian.diagonal) {
            *mean = if *mean * *mean * hessian.diagonal[0] <= *squares { *mean } else { 0.0 };
        }
        // A diagonal past gives curvature to what all classes share, so that is no longer idle.
        let idle = if objective.past.is_none() { model.width() } else { 0 };
        let precondition = |v: &[f64]| {
            let mut v = v.to_vec();
            model.centre_classes(&mut v, idle);
            add_scaled(-v[0], &self.means, &mut v);
            v.iter_mut().zip(&inverse).for_each(|(v, inverse)| *v *= inverse);
            v[0] -= inner(&self.means, &v);
            model.centre_classes(&mut v, idle);
            v
        };
        let downhill: Vec<f64> = point.gradient.iter().map(|g| -g).collect();
        let goal = |first: f64| accuracy.inner_goal(first, OVERSHOOT);
        conjugate_gradients(&downhill, apply, precondition, goal, MOST_PRODUCTS)
    }
}
