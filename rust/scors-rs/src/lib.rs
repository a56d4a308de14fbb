#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]
#![warn(missing_docs)]

mod control;
mod data;
mod error;
mod fitting;
#[doc(hidden)]
pub mod host;
mod inference;
mod kernels;
mod linalg;
mod memory;
mod objectives;
mod parallel;
mod sampling;
mod solvers;
#[cfg(test)]
mod testing;
mod warning;

pub use control::{Control, Progress};
pub use data::{CsrIndex, Dataset, Element, Encoding, Matrix, Real};
pub use error::{Error, Result};
pub use fitting::{Estimator, Fit, Partial, Saved, Scale, Stream, Survey, Task};
pub use inference::{Covariance, LimitTheory, random_scaling_quantile};
pub use kernels::simd_path;
pub use ndarray;
pub use objectives::{Activation, Family, FeedForward, FiniteSum, GeometricMedian, Glm, Penalty};
pub use sampling::{Direction, RowOrder, draw_directions, draw_rows, draw_uniforms};
pub use solvers::deterministic::{
    CoordinateDescent, CoordinateOrder, CoordinateUpdate, GradientDescent, Minimize, Momentum,
    Nesterov, StepRule,
};
pub use solvers::stochastic::{
    Adagrad, Average, PowerStep, Scors, Sgd, StreamingNewton, conditioned_step, scors_update,
    sherman_morrison,
};
pub use solvers::{Solution, Solver, Status, Trace, solve_many};
pub use warning::Warning;

/// Runs the code in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/rust.md")]
struct Manual;
