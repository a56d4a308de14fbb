//! Rows, however they are stored.
//!
//! Only [`Matrix`] knows layouts and element types. Everything else reads a [`Tile`]: a few rows
//! as `f64`, in cache, with the intercept's column in front.

mod buffer;
mod columns;
mod csr;
mod dataset;
mod dense;
mod frame;
mod matrix;
mod tile;

pub(crate) use buffer::Buffer;
pub(crate) use columns::Columns;
pub use dataset::Dataset;
pub(crate) use dataset::check_total_weight;
pub use dense::{Element, Encoding};
pub(crate) use frame::Frame;
pub use matrix::{CsrIndex, Matrix, Real};
pub(crate) use tile::{Row, Tile, Vectors};
