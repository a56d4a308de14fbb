//! The saved form of a stream, which is also that of a fitted model.

pub(super) mod format_1;
mod parts;
pub(super) mod snapshot;
