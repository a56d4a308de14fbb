//! Fitting linear models to raw columns: exactly, in one pass, or across partitions.

mod estimator;
mod exact;
mod fit;
mod newton;
mod partitioned;
mod quadratic;
mod setup;
mod state;
mod stream;

pub use estimator::Estimator;
pub(crate) use exact::{Limits, minimise};
pub use fit::{Fit, Scale};
pub(crate) use newton::{add_gauge, centre_classes};
pub use partitioned::{Partial, Survey, Task};
pub use state::Saved;
pub use stream::Stream;
