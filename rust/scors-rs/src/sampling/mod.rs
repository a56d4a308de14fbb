//! Random draws. Rows, directions and coin flips come from separate streams of one seed, so that
//! each can be drawn ahead, and replayed on its own by the `draw_` functions.

mod directions;
mod rows;

pub(crate) use directions::{
    Coordinates, DirectionSampler, adaptive_coordinate, adaptive_probabilities, fill_normal,
};
pub use directions::{Direction, draw_directions};
use ndarray::Array1;
use rand::{RngExt, SeedableRng};
pub(crate) use rand_xoshiro::Xoshiro256PlusPlus as Generator;
pub use rows::{RowOrder, draw_rows};
pub(crate) use rows::{RowSampler, SavedRows};

use crate::encoding::require;
use crate::error::Result;
use crate::memory::ensure_room;

#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Rows,
    Directions,
    Uniforms,
    Start,
    Probe,
}

pub(crate) fn generator(seed: u64, purpose: Purpose) -> Generator {
    Generator::seed_from_u64(mix(seed, purpose as u64))
}

/// Checks a saved generator. One that is all zeros stays so, and a draw from it might never end.
pub(crate) fn restored(rng: Generator) -> Result<Generator> {
    let mut next = rng.clone();
    next.random::<u64>();
    require(next != rng, "a generator of zeros").map(|()| rng)
}

/// Hashes two numbers into one, with SplitMix64's finaliser.
#[inline]
pub(crate) fn mix(a: u64, b: u64) -> u64 {
    let z = a.rotate_left(23).wrapping_add(b.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}

/// The noise of coordinate `j` in vector `k` of a sketch of `count` vectors: standard normal,
/// except that if `count` is a power of two, that many coordinates get the rows of a Hadamard
/// matrix. Those are orthogonal, so a sketch with a vector for every coordinate is exact.
pub(crate) fn sketch_noise(count: usize, seed: u64) -> impl FnMut(usize, usize) -> f64 {
    let mut rng = generator(seed, Purpose::Probe);
    move |j, k| match count.is_power_of_two() && j < count {
        true => 1.0 - 2.0 * f64::from((j & k).count_ones() % 2),
        false => rng.sample(rand_distr::StandardNormal),
    }
}

/// A number in [0, 1) from a hash.
#[inline]
pub(crate) fn fraction(hash: u64) -> f64 {
    (hash >> 11) as f64 / (1u64 << 53) as f64
}

fn ensure_room_for_draws(count: f64) -> Result<()> {
    ensure_room("the draws", count, "ask for fewer")
}

/// The numbers in [0, 1) that a solver with this seed uses: one a step to pick an adaptive
/// direction, or one a row to decide whether it enters streaming Newton's Hessian.
pub fn draw_uniforms(count: usize, seed: u64) -> Result<Array1<f64>> {
    ensure_room_for_draws(count as f64)?;
    let mut rng = generator(seed, Purpose::Uniforms);
    Ok((0..count).map(|_| rng.random::<f64>()).collect())
}
