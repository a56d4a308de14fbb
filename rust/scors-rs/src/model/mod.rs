//! What is minimised: any [`FiniteSum`], and above all generalised linear models.

pub(crate) mod curvature;
mod effects;
mod evaluated;
mod family;
mod finite_sum;
mod glm;
mod linear;
mod median;
mod moments;
mod network;
mod pass;
mod penalty;
mod query;
mod setup;
mod term_sizes;

pub(crate) use evaluated::Evaluated;
pub use family::Family;
pub(crate) use family::Losses;
pub use finite_sum::FiniteSum;
pub(crate) use finite_sum::{Structure, directional, mean_of_terms, parameters};
pub use glm::Glm;
pub(crate) use linear::{LinearModel, RowCost};
pub use median::GeometricMedian;
pub use network::{Activation, FeedForward};
pub(crate) use pass::{Rows, Worker, hessian_product, in_shares, summarise};
pub use penalty::Penalty;
pub(crate) use penalty::Regulariser;
pub(crate) use query::{Curvature, Moment, Query, SKETCH_VECTORS, Summary, Totals};
pub(crate) use setup::Setup;
pub(crate) use term_sizes::term_sizes;
