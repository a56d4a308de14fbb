#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]
#![warn(missing_docs)]

mod control;
mod design;
mod encoding;
mod error;
mod estimate;
#[doc(hidden)]
pub mod host;
mod inference;
mod kernels;
mod linalg;
mod memory;
mod methods;
mod model;
mod newton;
mod optim;
mod parallel;
mod sampling;
#[cfg(test)]
mod testing;
mod warning;

pub use control::{Control, Progress};
pub use design::{Categorical, Column, CsrIndex, Dataset, Element, Encoding, Matrix, Real};
pub use encoding::Saved;
pub use error::{Error, Result};
pub use estimate::{
    CrossValidation, Estimator, Fit, Fold, Forgetting, Grid, Minimize, Partial, Path, Pooled,
    Recoding, Scale, Stream, Survey, Task,
};
pub use inference::{
    Covariance, LimitTheory, Pivot, Statistics, WaldTest, random_scaling_quantile,
};
pub use kernels::simd_path;
pub use methods::deterministic::{
    CoordinateDescent, CoordinateOrder, CoordinateUpdate, GradientDescent, Momentum, Nesterov,
    StepRule,
};
pub use methods::stochastic::{
    Adagrad, Average, ConditionedSgd, Conditioner, PowerStep, Scors, Sgd, StreamingNewton,
    conditioned_step, scors_update, sherman_morrison,
};
pub use model::{
    Activation, Family, FeedForward, FiniteSum, GeometricMedian, Glm, Link, Linked, Penalty,
};
pub use ndarray;
pub use optim::{Checkpoint, Solution, Solver, Status, Trace, solve_many};
pub use sampling::{Direction, RowOrder, draw_directions, draw_rows, draw_uniforms};
pub use warning::Warning;

/// Runs the code in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/rust.md")]
struct Manual;
