//! What users call: exact fits, streams, fits across partitions, and their saved form.

mod effects;
mod estimator;
mod exact;
mod fit;
mod forgetting;
mod intervals;
mod minimize;
mod partitioned;
mod path;
mod range;
mod saved;
mod shape;
mod stream;

pub use estimator::Estimator;
pub use fit::{Fit, Scale};
pub use forgetting::Forgetting;
pub use minimize::Minimize;
pub use partitioned::{Partial, Survey, Task};
pub use path::{CrossValidation, Fold, Grid, Path};
pub use stream::{Pooled, Recoding, Stream};
