//! Limited-memory BFGS, for smooth objectives without known structure.

use super::proximal::{Composite, Point, excess};
use super::{Tolerance, is_rounding};
use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::inner;
use crate::linalg::{Secants, moved, norm};
use crate::model::FiniteSum;
use crate::optim::{Method, Status};

pub(crate) struct Lbfgs<'a> {
    objective: Composite<'a>,
    point: Point,
    secants: Secants,
    tolerance: Tolerance,
}

impl<'a> Lbfgs<'a> {
    pub(crate) fn new(
        problem: &'a dyn FiniteSum,
        x: Vec<f64>,
        mut tolerance: Tolerance,
        control: &Control,
    ) -> Result<Self> {
        let objective = Composite::new(problem);
        let point = objective.valued(x, control)?;
        tolerance.check(norm(&point.gradient), false);
        Ok(Self { objective, point, secants: Secants::default(), tolerance })
    }

    /// A step that meets the weak Wolfe conditions, by doubling and bisection, or the best seen.
    fn search(&self, direction: &[f64], control: &Control) -> Result<Option<Point>> {
        let derivative = inner(&self.point.gradient, direction);
        let (mut low, mut high, mut step, mut best) = (0.0, f64::INFINITY, 1.0, None);
        for _ in 0..60 {
            let to = self.objective.valued(moved(&self.point.x, step, direction), control)?;
            let change = moved(&to.x, -1.0, &self.point.x);
            if excess(&self.point, &to, &change) <= -0.9999 * step * derivative {
                let flattened = inner(&to.gradient, direction) >= 0.9 * derivative;
                (low, best) = (step, Some(to));
                if flattened {
                    break;
                }
            } else {
                high = step;
            }
            step = if high.is_finite() { 0.5 * (low + high) } else { 4.0 * step };
        }
        Ok(best)
    }
}

impl Method for Lbfgs<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let length = norm(&self.point.gradient);
        if !length.is_normal() {
            return Ok(self.tolerance.check(length, true));
        }
        let scale = self.secants.scale().unwrap_or(length.recip());
        let downhill = self.point.gradient.iter().map(|g| -g).collect();
        let direction = self.secants.solve(downhill, |v| v.iter().map(|v| scale * v).collect());
        let Some(next) = self.search(&direction, control)? else {
            return Ok(std::mem::take(&mut self.secants)
                .scale()
                .is_none()
                .then_some(Status::Stalled));
        };
        let step = moved(&next.x, -1.0, &self.point.x);
        let settled = is_rounding(norm(&step), norm(&next.x));
        self.secants.push(step, moved(&next.gradient, -1.0, &self.point.gradient));
        self.point = next;
        Ok(self.tolerance.check(norm(&self.point.gradient), settled))
    }

    fn estimate(&self) -> Vec<f64> {
        self.point.x.clone()
    }

    fn value(&self) -> Option<f64> {
        self.point.value
    }
}
