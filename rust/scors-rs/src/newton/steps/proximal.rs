//! The proximal Newton direction from a stored Hessian, with BFGS corrections as it ages.

use faer::Mat;

use super::subproblem::{Subproblem, minimise};
use super::{Local, Needs, Step};
use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::add_scaled;
use crate::linalg::{Factor, Symmetric, moved};
use crate::newton::objective::Objective;

/// The subproblem is cheap beside a pass, so only this share of its gap is left.
const REDUCTION: f64 = 1e-6;
/// Along a null direction the objective is linear. This trace of curvature sends a move far along
/// it, until some coordinate reaches zero and the dependence is gone.
const JITTER: f64 = 1e-11;

pub(super) struct Proximal;

impl Step for Proximal {
    fn needs(&self) -> Needs {
        Needs::Hessian
    }

    fn direction(&mut self, local: &Local, control: &Control) -> Result<Vec<f64>> {
        let Local { objective, point, .. } = local;
        let sum = local.hessian.sum(objective).expect("the Hessian is stored");
        let (head, mut x) = (sum.head(), point.theta[..sum.head()].to_vec());
        // Absorbed effects have no lasso term, and so drop out exactly.
        let tail =
            (head < sum.side()).then(|| local.hessian.factor(objective)?.tail.as_ref()).flatten();
        let mut quadratic = match tail {
            Some((tail, schur)) => {
                Stored { hessian: schur.to_mat(), gradient: tail.reduce(&point.gradient) }
            }
            None => Stored { hessian: sum.to_mat(), gradient: point.gradient.clone() },
        };
        for (j, &whole) in local.hessian.diagonal.iter().enumerate().take(head) {
            let left = if tail.is_some() { quadratic.hessian[(j, j)] } else { whole };
            quadratic.hessian[(j, j)] = if left > JITTER * whole { left } else { 0.0 };
        }
        if tail.is_none() {
            local.hessian.secants.correct(&mut quadratic.hessian);
        }
        fix_gauge(objective, &mut quadratic.hessian);
        minimise(&mut quadratic, &mut x, &objective.penalty, (REDUCTION, 0.0), control)?;
        let step = moved(&x, -1.0, &point.theta[..head]);
        let Some((tail, _)) = tail else { return Ok(step) };
        let downhill: Vec<f64> = point.gradient.iter().map(|g| -g).collect();
        tail.complete(step, &downhill, local.reduction(), control)
    }
}

/// Softmax is flat along what all classes share of a free coefficient, and a solve would go so far
/// that way that the step lost its digits. Curvature there changes nothing else.
fn fix_gauge(objective: &Objective, hessian: &mut Mat<f64>) {
    let (model, penalty) = (objective.model(), &objective.penalty);
    let (width, classes) = (model.width(), model.family.outputs());
    for j in (0..width).filter(|&j| classes > 1 && penalty.is_free(j) && penalty.is_unbounded(j)) {
        let shared = || (j..model.dim()).step_by(width);
        let curvature =
            shared().map(|at| hessian[(at, at)]).sum::<f64>() / (classes * classes) as f64;
        shared().for_each(|a| shared().for_each(|b| hessian[(a, b)] += curvature));
    }
}

struct Stored {
    hessian: Mat<f64>,
    gradient: Vec<f64>,
}

impl Subproblem for Stored {
    fn curvature(&self, j: usize) -> f64 {
        self.hessian[(j, j)]
    }

    fn gradient(&self, j: usize) -> f64 {
        self.gradient[j]
    }

    fn shift(&mut self, j: usize, change: f64) {
        add_scaled(change, self.hessian.col_as_slice(j), &mut self.gradient);
    }

    fn solve(&self, support: &[usize], rhs: &[f64], _: &Control) -> Result<Vec<f64>> {
        let entry =
            |a, b| self.hessian[(support[b], support[a])] * (1.0 + JITTER * f64::from(a == b));
        Ok(Factor::new(&Symmetric::from_fn(support.len(), entry)).solve(rhs))
    }
}
