//! Solvers that read every term in each iteration, and stop at a tolerance.

mod coordinate_descent;
mod gradient_descent;
mod lbfgs;
mod nesterov;
mod proximal;
mod weiszfeld;

pub use coordinate_descent::{CoordinateDescent, CoordinateOrder, CoordinateUpdate};
pub use gradient_descent::GradientDescent;
pub(crate) use lbfgs::Lbfgs;
pub use nesterov::{Momentum, Nesterov};
pub use proximal::StepRule;
pub(crate) use weiszfeld::Weiszfeld;

/// The default limit on iterations, or on sweeps of the coordinates.
pub(crate) const MAX_ITER: u64 = 10_000;

macro_rules! stopping_setters {
    () => {
        $crate::control::setters! {
            in stopping;
            /// Stops when each parameter's optimality (KKT) residual is this share of the mean size
            /// of the terms' gradients; 1e-8 by default. With 0, every iteration is made.
            tol: f64,
            /// The most iterations to make.
            max_iter: u64,
            /// Records the estimate and the objective this often.
            record_every: u64,
        }
    };
}
use stopping_setters;
