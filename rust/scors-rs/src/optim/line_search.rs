//! How far to go along a direction.

use crate::error::Result;

/// Enough tries to shrink any step to below rounding.
const MOST_TRIES: usize = 100;

/// What one length gave.
pub(crate) enum Trial<T> {
    Accept(T),
    /// Try again with the length multiplied by this.
    Shrink(f64),
}

/// The first length that `trial` accepts, from `length` down, with what it gave there.
pub(crate) fn backtrack<T>(
    mut length: f64,
    mut trial: impl FnMut(f64) -> Result<Trial<T>>,
) -> Result<Option<(f64, T)>> {
    for _ in 0..MOST_TRIES {
        match trial(length)? {
            Trial::Accept(found) => return Ok(Some((length, found))),
            Trial::Shrink(factor) => length *= factor,
        }
    }
    Ok(None)
}
