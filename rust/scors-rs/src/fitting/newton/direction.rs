//! The three ways to find Newton's direction.

use super::hessian::centre_classes;
use super::{Newton, Step, lasso};
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{conjugate_gradients, moved};
use crate::objectives::glm::{Design, Query, RowCost, hessian_product};
use crate::{Control, Dataset, Penalty, Result};

/// The most parameters for which a Hessian is stored: 32 MB, and a tenth of a second to factorise.
pub(crate) const MAX_HESSIAN_DIM: usize = 2048;
/// Above this many parameters, an L1 fit in memory mostly works on a set of columns instead.
const MAX_LASSO_HESSIAN_DIM: usize = 256;

#[derive(Clone, Copy)]
pub(crate) enum Kind<'a> {
    /// From a stored Hessian: by Cholesky, or with L1 by coordinate descent.
    Hessian,
    /// By conjugate gradients, with a pass for each product, which is cheaper for rows in memory.
    HessianFree(Option<&'a Dataset<'a>>),
    /// For L1: by coordinate descent on the columns that are in the model or pressing to enter.
    WorkingSet(&'a Dataset<'a>),
}

impl<'a> Kind<'a> {
    pub(crate) fn in_memory(design: &Design, penalty: Penalty, data: &'a Dataset<'a>) -> Self {
        let (dim, cost) = (design.dim(), RowCost::of(design.family, data));
        // Short sparse rows have a cheap Hessian, which pays if it is also cheap to factorise.
        let cheap = cost.hessian < 8.0 * cost.gradient
            && (dim as f64).powi(3) < 100.0 * data.len() as f64 * cost.gradient;
        match (penalty.l1 > 0.0, dim <= MAX_HESSIAN_DIM) {
            (false, true) => Self::Hessian,
            // Curvatures are kept unless, with many classes, they would outweigh `X` itself.
            (false, false) => Self::HessianFree(
                Some(data).filter(|_| design.family.outputs() <= data.x.row_length()),
            ),
            (true, true) if cheap || dim <= MAX_LASSO_HESSIAN_DIM => Self::Hessian,
            (true, _) => Self::WorkingSet(data),
        }
    }

    /// `None` if there is no method: L1 on many parameters needs the rows in memory.
    pub(crate) fn from_passes(design: &Design, penalty: Penalty) -> Option<Self> {
        match design.dim() <= MAX_HESSIAN_DIM {
            true => Some(Self::Hessian),
            false => (penalty.l1 == 0.0).then_some(Self::HessianFree(None)),
        }
    }
}

impl Newton<'_> {
    pub(super) fn direction(&mut self, control: &Control) -> Result<Step> {
        let downhill: Vec<f64> = self.point.gradient.iter().map(|g| -g).collect();
        let (delta, complete) = match (self.problem.kind, &self.hessian) {
            (Kind::WorkingSet(data), _) => self.working_set_direction(data, control)?,
            (_, Some(hessian)) if self.problem.penalty.has_lasso() => {
                let mut model = lasso::Gram::new(&hessian.whole, &self.point.gradient);
                let (theta, l1) = (&self.point.theta, &self.problem.penalty.l1);
                let found = lasso::minimise(&mut model, theta, l1, (1e-6, 0.0), control)?;
                (moved(&found, -1.0, theta), true)
            }
            (_, Some(hessian)) => {
                let factor = hessian.factor(&self.problem.setup.design);
                (self.secants.solve(downhill, |v| factor.solve(&v)), true)
            }
            (_, None) => (self.truncated_direction(&downhill, control)?, true),
        };
        Ok(Step { gap: -0.5 * self.slope(&self.point.gradient, &delta), delta, complete })
    }

    /// How much an inner solve should shrink its own gap: more as the optimum nears.
    pub(super) fn forcing(&self) -> f64 {
        (self.last_gap / self.reference).abs().sqrt().clamp(1e-4, 0.03)
    }

    fn truncated_direction(&mut self, downhill: &[f64], control: &Control) -> Result<Vec<f64>> {
        let design = &self.problem.setup.design;
        let mut diagonal = moved(&self.point.rows.diagonal, 1.0, &self.problem.penalty.l2);
        let damping = self.damping(&diagonal);
        let added = moved(&damping, 1.0, &self.problem.penalty.l2);
        add_scaled(1.0, &damping, &mut diagonal);
        let inverse: Vec<f64> =
            diagonal.iter().map(|&h| if h > 1e-300 { h.recip() } else { 0.0 }).collect();
        let (forcing, wanted_gap) = (self.forcing(), self.wanted_gap());

        let mut query: Query = self.query(&self.point.theta);
        let mut apply = |v: &[f64]| {
            let mut image = match self.problem.kind {
                Kind::HessianFree(Some(data)) => {
                    hessian_product(design, data, &self.point.rows.curvatures, v, control)?
                }
                _ => {
                    v.clone_into(&mut query.direction);
                    (self.problem.source)(&query, control)?.gradient
                }
            };
            image.iter_mut().zip(&added).zip(v).for_each(|((image, added), v)| *image += added * v);
            Ok(image)
        };
        // Sparse columns are not centred, and their means would cost a third of the iterations.
        if self.means.is_empty() && design.frame.intercept && design.family.outputs() == 1 {
            let mut unit = vec![0.0; downhill.len()];
            unit[0] = inverse[0];
            self.means = apply(&unit)?;
            self.means[0] = 0.0;
        }
        // A mean that only a row now without curvature accounts for would do harm.
        for (mean, h) in self.means.iter_mut().zip(&diagonal) {
            *mean = if *mean * *mean * diagonal[0] <= *h { *mean } else { 0.0 };
        }
        let precondition = |v: &[f64]| {
            let mut v = v.to_vec();
            centre_classes(design, &mut v, design.frame.width());
            add_scaled(-v[0], &self.means, &mut v);
            v.iter_mut().zip(&inverse).for_each(|(v, inverse)| *v *= inverse);
            v[0] -= inner(&self.means, &v);
            centre_classes(design, &mut v, design.frame.width());
            v
        };
        // There is no use in solving far beyond the gap at which the fit stops.
        let needed = 0.01 * wanted_gap / inner(downhill, &precondition(downhill));
        conjugate_gradients(downhill, apply, precondition, forcing.max(needed.min(0.03)), 1000)
    }
}
