//! The saved form of a stream, which is also that of a fitted model.

pub(super) mod format_1;
mod parts;
pub(super) mod snapshot;

pub(super) use parts::{copy_fields, restore_symmetric, save_symmetric};
