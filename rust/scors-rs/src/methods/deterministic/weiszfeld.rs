//! The geometric median by Weiszfeld's iteration, with Vardi and Zhang's step off a data point.

use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{moved, norm};
use crate::model::{FiniteSum, GeometricMedian, mean_of_terms};
use crate::optim::{Method, Status};

/// What the points say of a place.
struct Pull {
    /// The mean unit vector from the points elsewhere, and their mean inverse distance.
    gradient: Vec<f64>,
    weight: f64,
    /// The length of the shortest subgradient: points at the place itself absorb some of the pull.
    residual: f64,
    value: f64,
}

pub(crate) struct Weiszfeld<'a> {
    problem: &'a GeometricMedian<'a>,
    x: Vec<f64>,
    pull: Pull,
    tol: f64,
    iterations: u64,
}

fn pull(problem: &GeometricMedian, x: &[f64], spread: f64, control: &Control) -> Result<Pull> {
    let (d, coincident) = (x.len(), 4.0 * f64::EPSILON * (spread + norm(x)));
    let mut means = mean_of_terms(problem, d + 3, control, |k, sum, scratch| {
        let distance = problem.difference(x, k, &mut scratch[..d])?;
        if distance > coincident {
            add_scaled(distance.recip(), &scratch[..d], sum);
            sum[d] += distance.recip();
        } else {
            sum[d + 1] += 1.0;
        }
        sum[d + 2] += distance;
        Ok(())
    })?;
    let totals = means.split_off(d);
    let residual = (norm(&means) - totals[1]).max(0.0);
    Ok(Pull { gradient: means, weight: totals[0], residual, value: totals[2] })
}

impl<'a> Weiszfeld<'a> {
    pub(crate) fn new(
        problem: &'a GeometricMedian,
        x: Vec<f64>,
        tol: f64,
        control: &Control,
    ) -> Result<Self> {
        Ok(Self { problem, pull: pull(problem, &x, 0.0, control)?, x, tol, iterations: 0 })
    }

    fn nearest_point(&self) -> Result<Vec<f64>> {
        let (mut point, mut best) = (vec![0.0; self.x.len()], (f64::INFINITY, 0));
        for k in 0..self.problem.n_samples() {
            let distance = self.problem.difference(&self.x, k, &mut point)?;
            best = if distance < best.0 { (distance, k) } else { best };
        }
        self.problem.difference(&vec![0.0; point.len()], best.1, &mut point)?;
        Ok(point.iter().map(|p| -p).collect())
    }

    fn visit(&self, x: Vec<f64>, control: &Control) -> Result<(Vec<f64>, Pull)> {
        pull(self.problem, &x, self.pull.value, control).map(|pull| (x, pull))
    }
}

impl Method for Weiszfeld<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let Pull { gradient, weight, residual, .. } = &self.pull;
        if *residual <= self.tol {
            return Ok(Some(Status::Converged));
        }
        self.iterations += 1;
        let mut length = -residual / (norm(gradient) * weight);
        let mut next = self.visit(moved(&self.x, length, gradient), control)?;
        if next.0 == self.x {
            return Ok(Some(Status::Converged));
        }
        // Near a point, or in a thin cloud, the steps are far too short: double while it descends.
        while inner(&next.1.gradient, gradient) > 0.5 * residual * norm(gradient) {
            length *= 2.0;
            let further = self.visit(moved(&self.x, length, gradient), control)?;
            if further.1.value > next.1.value {
                break;
            }
            next = further;
        }
        (self.x, self.pull) = next;
        // The iterates only creep towards a median that is itself a data point, so try the nearest.
        if self.iterations.is_multiple_of(4) {
            let candidate = self.visit(self.nearest_point()?, control)?;
            if candidate.1.residual <= self.tol {
                (self.x, self.pull) = candidate;
            }
        }
        Ok((self.pull.residual <= self.tol).then_some(Status::Converged))
    }

    fn estimate(&self) -> Vec<f64> {
        self.x.clone()
    }

    fn value(&self) -> Option<f64> {
        Some(self.pull.value)
    }
}
