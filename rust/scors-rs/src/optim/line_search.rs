//! How far to go along a direction.

use crate::error::Result;

/// A step this much shorter than the first one tried is far below rounding.
const LEAST_SHARE: f64 = 1e-30;
/// Enough doublings or bisections to cross fifty orders of magnitude and then narrow the bracket.
const MOST_TRIES: usize = 200;
/// Across a bracket of this relative width, the objective differs only by rounding.
const NARROW: f64 = 1e-10;

/// What one length gave.
pub(crate) enum Trial<T> {
    Accept(T),
    /// Try again with the length multiplied by this.
    Shrink(f64),
}

/// The first length that `trial` accepts, from `length` down, with what it gave there.
pub(crate) fn backtrack<T>(
    length: f64,
    trial: impl FnMut(f64) -> Result<Trial<T>>,
) -> Result<Option<(f64, T)>> {
    backtrack_to(LEAST_SHARE * length, length, trial)
}

/// [`backtrack`], which gives up at the length `least`.
pub(crate) fn backtrack_to<T>(
    least: f64,
    mut length: f64,
    mut trial: impl FnMut(f64) -> Result<Trial<T>>,
) -> Result<Option<(f64, T)>> {
    loop {
        match trial(length)? {
            Trial::Accept(found) => return Ok(Some((length, found))),
            Trial::Shrink(factor) if length * factor > least => length *= factor,
            Trial::Shrink(_) => return Ok(None),
        }
    }
}

/// How a length compares with the one sought, with a guess at that one if there is any.
pub(crate) enum Length {
    Right,
    Short(Option<f64>),
    Long(Option<f64>),
}

/// Doubles `length` until it is too long, then bisects, until `trial` is content or the bracket is
/// narrow. A guess is tried instead if it is inside the bracket and moves at most half as far as
/// the last try did, so bad guesses cannot hold the search up. `trial` keeps what it finds.
pub(crate) fn bracket(mut length: f64, mut trial: impl FnMut(f64) -> Result<Length>) -> Result<()> {
    let (mut low, mut high, mut last_move) = (0.0, f64::INFINITY, 2.0 * length);
    for _ in 0..MOST_TRIES {
        let guess;
        (low, high, guess) = match trial(length)? {
            Length::Right => break,
            Length::Short(guess) => (length, high, guess),
            Length::Long(guess) => (low, length, guess),
        };
        if high - low <= NARROW * low {
            break;
        }
        let next = guess
            .filter(|&guess| low < guess && guess < high)
            .filter(|guess| (guess - length).abs() <= 0.5 * last_move)
            .unwrap_or(if high.is_finite() { 0.5 * (low + high) } else { 2.0 * length });
        (last_move, length) = ((next - length).abs(), next);
    }
    Ok(())
}
