//! Kernels on the levels of a few rows, which are stored factor after factor.
//!
//! A level is a position in a vector, and one beyond its end stands for a row without a level.

use super::Simd;
use super::vector::axpy;

/// Runs `body` on up to four factors at a time, each as a slice of `n` levels. Rows that follow
/// each other often share a level and must wait for its sum, which the other factors' work hides.
macro_rules! in_groups {
    ($levels:expr, $n:expr, |$group:ident| $body:expr) => {
        for levels in $levels.chunks(4 * $n) {
            in_groups!(@ levels, $n, $group, $body, 1, 2, 3, 4);
        }
    };
    (@ $levels:ident, $n:expr, $group:ident, $body:expr, $($count:literal),+) => {$(
        if $levels.len() == $count * $n {
            let $group: [&[u32]; $count] = std::array::from_fn(|f| &$levels[f * $n..][..$n]);
            $body
        }
    )+};
}

/// Adds to `out[i]` the entries of `vector` at the levels of row `i`.
pub(crate) fn gather(levels: &[u32], vector: &[f64], out: &mut [f64]) {
    let n = out.len();
    in_groups!(levels, n, |group| for i in 0..n {
        let mut sum = out[i];
        for levels in group {
            if let Some(x) = vector.get(levels[i] as usize) {
                sum += x;
            }
        }
        out[i] = sum;
    });
}

/// Adds `scales[i]` to the entries of `sum` at the levels of row `i`.
pub(crate) fn scatter(levels: &[u32], scales: &[f64], sum: &mut [f64]) {
    let n = scales.len();
    in_groups!(levels, n, |group| for i in 0..n {
        let scale = scales[i];
        for level in group.map(|levels| levels[i]) {
            if let Some(sum) = sum.get_mut(level as usize) {
                *sum += scale;
            }
        }
    });
}

/// A row of `pitch` sums for each level from `first` on.
pub(crate) struct LevelSums<'a> {
    pub cells: &'a mut [f64],
    pub first: usize,
    pub pitch: usize,
}

impl LevelSums<'_> {
    #[inline(always)]
    pub(crate) fn of(&mut self, level: u32) -> Option<&mut [f64]> {
        let start = (level as usize - self.first).checked_mul(self.pitch)?;
        self.cells.get_mut(start..)?.get_mut(..self.pitch)
    }

    /// Adds `scales[i]` times row `i` to the first sums of its level in one factor, and
    /// `weights[i]` to the last.
    #[inline(always)]
    pub(crate) fn add_rows<S: Simd>(
        &mut self,
        simd: S,
        levels: &[u32],
        rows: &[f64],
        (scales, weights): (&[f64], &[f64]),
    ) {
        let terms = levels.iter().zip(scales).zip(weights);
        macro_rules! add {
            ($stride:expr) => {
                for (((&level, &scale), weight), row) in terms.zip(rows.chunks_exact($stride)) {
                    if let Some([sums @ .., last]) = self.of(level) {
                        axpy(simd, scale, row, sums);
                        *last += weight;
                    }
                }
            };
        }
        // A loop over so few values costs more than they do, unless their number is a constant.
        match rows.len() / levels.len() {
            4 => add!(4),
            8 => add!(8),
            12 => add!(12),
            16 => add!(16),
            stride => add!(stride),
        }
    }

    /// Adds `weights[i]` where row `i`'s level in one factor meets its level in each of the
    /// `others`. Level `first` has the sum at `from`.
    pub(crate) fn add_pairs(
        &mut self,
        levels: &[u32],
        others: &[u32],
        weights: &[f64],
        from: usize,
    ) {
        let (n, first) = (weights.len(), self.first);
        let levels = &levels[..n];
        in_groups!(others, n, |group| for i in 0..n {
            let Some(sums) = self.of(levels[i]) else { continue };
            let (sums, weight) = (&mut sums[from..], weights[i]);
            for other in group.map(|others| others[i]) {
                if let Some(sum) = sums.get_mut(other as usize - first) {
                    *sum += weight;
                }
            }
        });
    }
}
