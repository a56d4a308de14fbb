//! Error bars.

mod clusters;
mod covariance;
mod limit;
mod pivot;
mod random_scaling;
mod statistics;

pub use covariance::Covariance;
pub(crate) use covariance::{Errors, Estimate, Moments, curvature_window, leverage_vectors};
pub use limit::LimitTheory;
pub use pivot::{Pivot, WaldTest};
pub use random_scaling::random_scaling_quantile;
pub use statistics::Statistics;
