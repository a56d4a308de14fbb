//! Error bars.

mod covariance;
mod limit;
mod random_scaling;

pub use covariance::Covariance;
pub(crate) use covariance::Moments;
pub use limit::LimitTheory;
pub use random_scaling::random_scaling_quantile;
