//! Rows, however they are stored.
//!
//! Only [`Matrix`] knows layouts and element types. Everything else reads a [`Tile`]: a few rows
//! as `f64`, in cache, with the intercept's column in front.

mod buffer;
mod columns;
mod dataset;
mod dense;
mod gram;
mod masked;
mod matrix;
mod sparse;
mod spreads;
mod standardisation;
mod tile;

pub(crate) use buffer::Buffer;
pub(crate) use columns::Columns;
pub use dataset::Dataset;
pub(crate) use dataset::check_total_weight;
pub use dense::{Element, Encoding};
pub(crate) use gram::GramSum;
pub use matrix::{CsrIndex, Matrix, Real};
pub(crate) use spreads::{
    first_look, learn_spreads, median, sample_rows, spread_about, standardise,
};
pub(crate) use standardisation::Standardisation;
pub(crate) use tile::{Row, Tile, Vectors};
