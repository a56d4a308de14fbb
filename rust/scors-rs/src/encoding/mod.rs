//! Values as bytes: a header with a version and a checksum, and then CBOR.

mod envelope;
pub(crate) mod packed;

pub use envelope::Saved;
pub(crate) use envelope::{damaged, decode, encode, open, require};
pub(crate) use packed::{Floats, Indices, Keys};
