//! Rows and columns, however they are stored.
//!
//! Only a block knows its layout and element type. Everything else reads a [`Tile`]: a few rows as
//! `f64`, in cache, with the intercept's column in front.

mod block;
mod buffer;
mod by_columns;
mod categorical;
mod column_sums;
mod columns;
mod copied;
mod dataset;
mod dense;
mod encoded;
mod gram;
mod levels;
mod masked;
mod matrix;
mod products;
mod row;
mod scan;
mod sparse;
mod spreads;
mod standardisation;
mod tile;

pub use block::{CsrIndex, Real};
pub(crate) use buffer::Buffer;
pub use by_columns::Column;
pub use categorical::Categorical;
pub(crate) use columns::Columns;
pub use dataset::Dataset;
pub(crate) use dataset::check_total_weight;
pub use encoded::{Element, Encoding};
pub(crate) use gram::{GramSum, Pick};
pub(crate) use levels::{Levels, NO_LEVEL};
pub use matrix::Matrix;
pub(crate) use products::Vectors;
pub(crate) use row::Row;
pub(crate) use spreads::{
    first_look, learn_spreads, median, sample_rows, spread_about, standardise,
};
pub(crate) use standardisation::{Placed, Standardisation};
pub(crate) use tile::Tile;
