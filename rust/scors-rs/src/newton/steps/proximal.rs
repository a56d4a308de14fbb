//! The proximal Newton direction from a stored Hessian, with BFGS corrections as it ages.

use faer::Mat;

use super::subproblem::{IsSmall, SWEEP_REMAINDER, Subproblem, minimise, piece_end, sweep};
use super::{Local, Needs, Step};
use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{Factor, Symmetric, moved, select};
use crate::model::Regulariser;
use crate::newton::objective::Objective;

/// The subproblem is cheap beside a pass, so only this share of its gap is left; or the second
/// number, where the fit is only a start.
const REDUCTION: (f64, f64) = (1e-6, 1e-2);
/// Sweeps of the support before each solve. They drop the coordinates whose signs are wrong.
const SWEEPS_ON_SUPPORT: usize = 3;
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
        let reduction = if local.accuracy.is_rough { REDUCTION.1 } else { REDUCTION.0 };
        minimise(&mut quadratic, &mut x, &objective.penalty, (reduction, 0.0), control)?;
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

    fn descend(
        &mut self,
        (x, penalty): (&mut [f64], &Regulariser),
        mut support: Vec<usize>,
        is_small: IsSmall,
        _: &Control,
    ) -> Result<f64> {
        let mut total = 0.0;
        for _ in 0..SWEEPS_ON_SUPPORT {
            let gain = sweep(self, x, penalty, &support);
            total += gain;
            if is_small(SWEEP_REMAINDER * gain, total) {
                return Ok(total);
            }
            support.retain(|&j| penalty.is_smooth_at(j, x[j]));
        }
        Ok(total + solve_on_support(self, x, penalty, &support))
    }
}

impl Stored {
    /// Of the Hessian's rows and columns in `support`.
    fn factor(&self, support: &[usize]) -> Factor {
        let mut part = Symmetric::zeros(support.len());
        for (a, &j) in support.iter().enumerate() {
            let (column, row) = (self.hessian.col_as_slice(j), part.upper_mut(a));
            row.iter_mut().zip(&support[a..]).for_each(|(cell, &i)| *cell = column[i]);
            row[0] *= 1.0 + JITTER;
        }
        Factor::new(&part)
    }
}

/// Moves towards the minimum under the current signs, and returns the gain. Coordinates that would
/// change sign stop at zero. If that does not pay, the move is cut, at the last to the first of
/// them.
fn solve_on_support(
    quadratic: &mut Stored,
    x: &mut [f64],
    penalty: &Regulariser,
    support: &[usize],
) -> f64 {
    let from = select(x, support);
    let downhill = |quadratic: &dyn Fn(usize) -> f64| -> Vec<f64> {
        support.iter().zip(&from).map(|(&j, &x)| -penalty.violation(j, x, quadratic(j))).collect()
    };
    let before = downhill(&|j| quadratic.gradient(j));
    let step = quadratic.factor(support).solve(&before);
    if !inner(&step, &step).is_finite() {
        return 0.0;
    }
    let end = |at: usize| piece_end(penalty, support[at], from[at], step[at]);
    let first = (0..support.len()).map(|at| end(at).1).fold(1.0, f64::min);
    for length in [1.0, first.sqrt(), first, 0.0] {
        let mut change = Vec::with_capacity(support.len());
        for (at, &j) in support.iter().enumerate() {
            let (end, reached_at) = end(at);
            let next = if reached_at <= length && length > 0.0 {
                end
            } else {
                from[at] + length * step[at]
            };
            quadratic.shift(j, next - x[j]);
            x[j] = next;
            change.push(next - from[at]);
        }
        // The trapezoid rule is exact for a quadratic.
        let gain =
            0.5 * (inner(&change, &before) + inner(&change, &downhill(&|j| quadratic.gradient(j))));
        if gain > 0.0 {
            return gain;
        }
    }
    0.0
}
