//! The geometric median by Weiszfeld's iteration, with Vardi and Zhang's step off a data point.

use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{moved, norm};
use crate::model::{FiniteSum, GeometricMedian, mean_of_terms};
use crate::optim::{Length, Method, ROUNDING, Status, bracket, verdict};

/// The iterates only creep towards a median that is a data point, so the nearest is tried this
/// often.
const TRY_NEAREST_EVERY: u64 = 4;
/// Near a data point, or in a thin cloud, Weiszfeld's step is far too short. It is doubled while
/// the derivative keeps this share of its first value.
const STILL_STEEP: f64 = 0.5;

/// The objective at `x`.
struct Point {
    x: Vec<f64>,
    value: f64,
    /// The mean unit vector from the data points other than `x`, and their mean inverse distance.
    gradient: Vec<f64>,
    curvature: f64,
    /// The length of the shortest subgradient, to which data points at `x` itself contribute.
    residual: f64,
}

impl Point {
    fn new(problem: &GeometricMedian, x: Vec<f64>, control: &Control) -> Result<Self> {
        let d = x.len();
        let mut gradient = mean_of_terms(problem, d + 3, control, |k, sum, scratch| {
            let distance = problem.difference(&x, k, &mut scratch[..d])?;
            if distance > 0.0 {
                add_scaled(distance.recip(), &scratch[..d], sum);
                sum[d] += distance.recip();
            } else {
                sum[d + 1] += 1.0;
            }
            sum[d + 2] += distance;
            Ok(())
        })?;
        let means = gradient.split_off(d);
        let residual = (norm(&gradient) - means[1]).max(0.0);
        Ok(Self { x, value: means[2], gradient, curvature: means[0], residual })
    }
}

pub(crate) struct Weiszfeld<'a> {
    problem: &'a GeometricMedian<'a>,
    point: Point,
    /// Each term's gradient has length one, so this bounds the residual itself.
    tol: f64,
    iterations: u64,
}

impl<'a> Weiszfeld<'a> {
    pub(crate) fn new(
        problem: &'a GeometricMedian,
        x: Vec<f64>,
        tol: f64,
        control: &Control,
    ) -> Result<Self> {
        Ok(Self { problem, point: Point::new(problem, x, control)?, tol, iterations: 0 })
    }

    fn nearest(&self, control: &Control) -> Result<Point> {
        let (mut x, mut best) = (vec![0.0; self.problem.dim()], (f64::INFINITY, 0));
        for k in 0..self.problem.n_samples() {
            let distance = self.problem.difference(&self.point.x, k, &mut x)?;
            best = if distance < best.0 { (distance, k) } else { best };
        }
        self.problem.difference(&vec![0.0; x.len()], best.1, &mut x)?;
        Point::new(self.problem, x.iter().map(|x| -x).collect(), control)
    }
}

impl Method for Weiszfeld<'_> {
    fn advance(&mut self, _: u64, control: &Control) -> Result<Option<Status>> {
        let Point { x, value, gradient, curvature, residual } = &self.point;
        if !value.is_finite() {
            return Ok(Some(Status::Diverged));
        } else if *residual <= self.tol {
            return Ok(Some(Status::Converged));
        }
        let mut best: Option<Point> = None;
        bracket(residual / (norm(gradient) * curvature), |length| {
            let to = Point::new(self.problem, moved(x, -length, gradient), control)?;
            if best.as_ref().is_some_and(|best| to.value > (1.0 + ROUNDING) * best.value) {
                return Ok(Length::Right);
            }
            let steep = inner(&to.gradient, gradient) > STILL_STEEP * residual * norm(gradient);
            best = Some(to);
            Ok(if steep { Length::Short(None) } else { Length::Right })
        })?;
        let Some(next) = best else { return Ok(Some(Status::Stalled)) };
        let stuck = next.x.iter().zip(x).all(|(to, x)| (to - x).abs() <= ROUNDING * x.abs());
        let rounding = ROUNDING * (1.0 + next.curvature * norm(x));
        (self.point, self.iterations) = (next, self.iterations + 1);
        if stuck || self.iterations.is_multiple_of(TRY_NEAREST_EVERY) {
            let nearest = self.nearest(control)?;
            if nearest.residual <= self.tol {
                self.point = nearest;
            }
        }
        let allowed = if stuck { self.tol.max(rounding) } else { self.tol };
        Ok(verdict(self.point.residual <= allowed, stuck))
    }

    fn estimate(&self) -> Vec<f64> {
        self.point.x.clone()
    }

    fn value(&self) -> Option<f64> {
        Some(self.point.value)
    }
}
