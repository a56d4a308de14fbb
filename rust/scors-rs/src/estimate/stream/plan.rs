//! How a stream spends its memory and its time. It depends on the problem alone.

use super::{State, is_wide};
use crate::control::setters;
use crate::error::{Result, ensure};
use crate::model::{LinearModel, RowCost, SKETCH_VECTORS};
use crate::newton::SAMPLING_RATE;

/// By default the rows and the sums fill this many bytes, which leaves the saved state under 16 MB.
const STATE_BYTES: f64 = 15.5e6;
/// The most of those for the sums of all pools but the first.
const POOL_BYTES: f64 = 2e6;
/// The fewest rows that are kept by default, for each parameter and in all.
const LEAST_ROWS: (usize, usize) = (20, 500);
/// Fewer kept rows than this could not show their own sampling error.
const SMALLEST_MAX_ROWS: usize = 10;
/// Each pool has a regression of its own, and so needs this many rows. More pools gain nothing.
const POOLS: (usize, usize) = (100, 16);
/// Values of `X` in a block: 2 MB, which pays for starting a task.
const BLOCK_CELLS: usize = 1 << 18;
/// Thinning leaves the first share of the capacity, which renews the estimate often and loses
/// little. A sample that is dear to solve is thinned to the later shares, with a quarter and an
/// eighth of the solves, while its error is below that many noise floors.
const LEFT: [(f64, f64); 3] = [(0.85, f64::INFINITY), (0.5, 3e-3), (0.3, STEADY_FLOORS)];
const DEAR_BYTES: f64 = 4e6;
/// With an error below this the estimate has hardly moved, and the rows are as good as shuffled. A
/// dear Gram matrix is then sampled, with this many times the rows that are kept. If the estimate
/// moves after all, its noise is of about the size of the sample's own, and counts as error.
pub(super) const STEADY_FLOORS: f64 = 1e-4;
const STEADY_GRAM_ROWS: f64 = 3.0;
/// A reading is anchored at a multiple of this many rows, and so blocks are such multiples too.
pub(super) const ROUND_ROWS: usize = 100;
/// Where the sample only has to hold the rows of high leverage and measure the error, it has this
/// many rows for each parameter, and at least the second number.
const SMALL_SAMPLE: (usize, usize) = (10, 500);
/// Rows for each parameter in a sampled Gram matrix that must be right to about 1%.
const FINE_SAMPLING_RATE: f64 = 30.0 * SAMPLING_RATE;
/// A Gram matrix that costs no more than this many gradients is never worth sampling.
const CHEAP_GRAM: f64 = 1.5;
/// Vectors for the leverages of a full sample: the most, or the second number above the third
/// number of parameters. With θ, that fills two of the kernel's blocks, and a steady stream one.
const SKETCH: (usize, usize, usize) = (16, 7, 64);

/// How a [`Stream`](super::Stream) pools its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pooled {
    pub(in crate::estimate) max_rows: Option<usize>,
    pub(in crate::estimate) shuffled: bool,
}

impl Pooled {
    setters! {
        /// The most rows that are kept; until then the stream is exact. By default as many as leave
        /// the saved state under 16 MB, but at least 20 for each parameter of a stored Hessian.
        max_rows: usize,
        /// Promises that the rows come in random order, which makes a row cost O(d) and not O(d²).
        shuffled: bool,
    }

    pub(super) fn checked(self) -> Result<Self> {
        let rows = self.max_rows.unwrap_or(SMALLEST_MAX_ROWS);
        ensure!(
            rows >= SMALLEST_MAX_ROWS,
            "max_rows",
            "must be at least {SMALLEST_MAX_ROWS}, got {rows}"
        );
        Ok(self)
    }
}

/// How the curvature of the rows that go is summed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Gram {
    Exact,
    /// By leverage, with this many rows for each parameter.
    Sampled(f64),
    Diagonal,
}

#[derive(Clone, Copy)]
pub(super) struct Plan {
    /// The most rows, kept and pending.
    pub capacity: usize,
    /// Rows that are taken at once.
    pub block: usize,
    pub gram: Gram,
    /// Whether the sample fills the capacity, to repair expansions that are far off.
    pub repairs: bool,
    /// The rows that thinning leaves, and the factor by which all rows may grow before the next.
    pub left: usize,
    pub growth: u64,
    pub pools: usize,
    pub sketch_vectors: usize,
}

/// The largest of 1, 2 or 5 times a power of ten up to `rows`. Chunks tend to be multiples of such
/// a number, and a block that a chunk's end cuts must be copied.
fn round_below(rows: usize) -> usize {
    let power = 10usize.pow(rows.ilog10());
    power * [5, 2].into_iter().find(|digit| digit * power <= rows).unwrap_or(1)
}

impl Plan {
    /// How many [`Regions`](super::regions::Regions) there may be. Later rows need the other pools.
    pub(super) fn regions(&self) -> usize {
        self.pools / 2
    }
}

impl State {
    /// The plan for this model, if the sample's error was so many noise floors when it was
    /// measured.
    pub(super) fn plan_for(&self, model: &LinearModel, error: Option<f64>) -> Plan {
        let (Self { settings, options, sample, .. }, family) = (self, model.family);
        let (dim, wide) = (model.dim(), is_wide(model));
        let second = settings.covariance.and_then(|kind| kind.second_matrix(family));
        // A sandwich's residuals move with the estimate, even where the loss is quadratic.
        let is_sandwich = settings.covariance.is_some_and(|kind| !kind.is_model_based());
        let repairs = !options.shuffled && !wide && (!family.facts().is_quadratic || is_sandwich);
        let sketch_vectors = match dim {
            dim if !repairs && dim > SKETCH.0 => SKETCH_VECTORS,
            dim if dim > SKETCH.2 => SKETCH.1,
            dim => dim.next_power_of_two().min(SKETCH.0),
        };

        let (head, dim_bytes) = (if wide { 0.0 } else { model.head() as f64 }, 8.0 * dim as f64);
        let matrix = dim_bytes * (head + 1.0) - 4.0 * head * head;
        let pool = matrix * (1.0 + f64::from(second.is_some())) + 6.0 * dim_bytes;
        let pools = if repairs { (1 + (POOL_BYTES / pool) as usize).min(POOLS.1) } else { 1 };
        let sums = pool * pools as f64 + (4 + sketch_vectors) as f64 * dim_bytes;
        let capacity = options.max_rows.unwrap_or_else(|| {
            // A solve without a Hessian costs O(d), so its rows should hold as much as the sums do.
            let bytes = (STATE_BYTES - sums).max(if wide { 0.5 * sums } else { 0.0 });
            let least = (if wide { 0 } else { LEAST_ROWS.0 * dim }).max(LEAST_ROWS.1);
            ((bytes / sample.row_bytes()) as usize).max(least)
        });

        let is_dear = capacity as f64 * sample.row_bytes() > DEAR_BYTES;
        // Until the error has been measured, it is taken to be small but not negligible.
        let error = if is_dear { error.unwrap_or(STEADY_FLOORS) } else { f64::MAX };
        let share = LEFT.iter().rfind(|(_, below)| error < *below).map_or(LEFT[0].0, |left| left.0);
        let left = match repairs {
            true => (share * capacity as f64) as usize,
            false => (SMALL_SAMPLE.0 * dim).max(SMALL_SAMPLE.1).min(capacity / 4),
        };

        let row_length = sample.row_length();
        let cost = RowCost::new(family, row_length, sample.rows.is_sparse());
        let is_steady = repairs && error < STEADY_FLOORS && !family.facts().is_quadratic;
        let least_rate =
            if settings.covariance.is_some() { FINE_SAMPLING_RATE } else { SAMPLING_RATE };
        let gram = match cost.hessian > CHEAP_GRAM * cost.gradient {
            _ if wide => Gram::Diagonal,
            true if options.shuffled => Gram::Sampled(least_rate),
            true if is_steady => {
                Gram::Sampled(least_rate.max(STEADY_GRAM_ROWS * (capacity / dim) as f64))
            }
            _ => Gram::Exact,
        };

        // Two blocks fit in the room that thinning leaves. Powers of two keep the block the same
        // while the mean length of sparse rows wavers.
        let cells = (BLOCK_CELLS / (row_length + 1).next_power_of_two()).max(4 * head as usize);
        let block = cells.min(1 << ((capacity - left) / 2).max(1).ilog2());
        Plan {
            capacity,
            block: if block > ROUND_ROWS { round_below(block) } else { block },
            gram,
            repairs,
            left,
            growth: if repairs { (share.recip().ceil() as u64).max(2) } else { 2 },
            pools: pools.min(capacity / POOLS.0).max(1),
            sketch_vectors: if is_steady { SKETCH_VECTORS } else { sketch_vectors },
        }
    }
}
