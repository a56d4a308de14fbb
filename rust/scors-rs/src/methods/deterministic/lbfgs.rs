//! Limited-memory BFGS, for smooth objectives without known structure.

use super::proximal::{Composite, Point, excess};
use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::inner;
use crate::linalg::{Secants, moved, norm};
use crate::model::FiniteSum;
use crate::optim::{Length, Method, Status, bracket};

/// Wolfe's c₁ and c₂, as Nocedal and Wright (2006, section 3.1) advise for quasi-Newton methods.
const SUFFICIENT_DECREASE: f64 = 1e-4;
const CURVATURE: f64 = 0.9;

pub(crate) struct Lbfgs<'a> {
    objective: Composite<'a>,
    point: Point,
    secants: Secants,
}

impl<'a> Lbfgs<'a> {
    /// The default limit on iterations.
    pub(crate) const MAX_ITER: u64 = 2000;

    pub(crate) fn new(
        problem: &'a dyn FiniteSum,
        x: Vec<f64>,
        tol: f64,
        control: &Control,
    ) -> Result<Self> {
        let objective = Composite::new(problem, &x, tol);
        Ok(Self { point: objective.valued(x, control)?, objective, secants: Secants::default() })
    }

    /// A point that meets the weak Wolfe conditions, or else the furthest that meets the first.
    fn search(&self, control: &Control) -> Result<Option<Point>> {
        let (from, mut best) = (&self.point, None);
        let scale = self.secants.scale().unwrap_or(norm(&from.gradient).recip());
        let downhill = from.gradient.iter().map(|g| -g).collect();
        let direction =
            self.secants.solve(downhill, |v| Ok(v.iter().map(|v| scale * v).collect()))?;
        let derivative = inner(&from.gradient, &direction);
        if !derivative.is_normal() {
            return Ok(None);
        }
        bracket(1.0, |step| {
            let to = self.objective.valued(moved(&from.x, step, &direction), control)?;
            let excess = excess(from, &to, &moved(&to.x, -1.0, &from.x));
            let fell = excess <= (SUFFICIENT_DECREASE - 1.0) * step * derivative;
            if !fell {
                return Ok(Length::Long(None));
            }
            let flattened = inner(&to.gradient, &direction) >= CURVATURE * derivative;
            best = Some(to);
            Ok(if flattened { Length::Right } else { Length::Short(None) })
        })?;
        Ok(best.filter(|to| to.x != from.x))
    }
}

impl Method for Lbfgs<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let Some(next) = self.search(control)? else {
            // Forget the secants, and give up only if the search along the gradient fails too.
            let stuck = std::mem::take(&mut self.secants).scale().is_none();
            return self.objective.check(&self.point, stuck, control);
        };
        let step = moved(&next.x, -1.0, &self.point.x);
        self.secants.push(step, moved(&next.gradient, -1.0, &self.point.gradient));
        self.point = next;
        self.objective.check(&self.point, false, control)
    }

    fn estimate(&self) -> Vec<f64> {
        self.point.x.clone()
    }

    fn value(&self) -> Option<f64> {
        self.point.value
    }
}
