//! Error bars.

mod covariance;
mod limit;
mod random_scaling;

pub use covariance::Covariance;
pub(crate) use covariance::{Moments, curvature_window};
pub use limit::LimitTheory;
pub use random_scaling::random_scaling_quantile;
