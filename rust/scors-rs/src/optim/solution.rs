//! What every solver returns.

use ndarray::{Array1, Array2};

use super::Checkpoint;
use crate::warning::Warning;

/// Why a solver stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The tolerance was met.
    Converged,
    /// A stochastic solver made all of its iterations; it has no tolerance.
    Completed,
    /// The iterations ran out before the tolerance was met.
    MaxIter,
    /// No step made progress, though the tolerance was not met.
    Stalled,
    /// The iterates blew up. The answer is the last finite one seen.
    Diverged,
}

/// The path of a run.
///
/// With `record_every` it holds the start, every so many iterations, and the end. Without, it
/// holds the values that a solver computes anyway, and no iterates.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Trace {
    /// The iterations made at each record.
    pub iteration: Vec<u64>,
    /// The objective at each record; empty if the problem provides no values.
    pub value: Vec<f64>,
    /// The estimate at each record, one in each row.
    pub x: Array2<f64>,
}

/// The outcome of a run.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Solution {
    /// The estimate: the last iterate or, with averaging, the average.
    pub x: Array1<f64>,
    /// The iterations made, those of the runs that it resumes included.
    pub n_iter: u64,
    /// Why the solver stopped.
    pub status: Status,
    /// The path.
    pub trace: Trace,
    /// Reasons to doubt `x`, each with its remedy.
    pub warnings: Vec<Warning>,
    /// With random scaling, √(Vⱼⱼ/n) for each parameter. An interval is `x` plus or minus this
    /// times [`random_scaling_quantile`](crate::random_scaling_quantile).
    pub random_scale: Option<Array1<f64>>,
    /// What a stochastic solver's `resume` takes. A run that diverged has none.
    pub checkpoint: Option<Checkpoint>,
}
