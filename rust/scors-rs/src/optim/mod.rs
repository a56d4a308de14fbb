//! What every solver shares: the driver, line searches, and the certificate of convergence.

mod certificate;
mod checkpoint;
mod driver;
mod line_search;
mod solution;
mod solver;
mod stopping;

pub(crate) use certificate::coordinate_gap;
pub use checkpoint::Checkpoint;
pub(crate) use driver::{Method, OVERHEAD_CELLS, Plan, STRIDE_CELLS, stride_for};
pub(crate) use line_search::{Length, Trial, backtrack, backtrack_to, bracket};
pub use solution::{Solution, Status, Trace};
pub use solver::{Solver, solve_many};
pub(crate) use solver::{first_iterate, named, refuse_lasso, solver};
pub(crate) use stopping::{ROUNDING, Stopping, Tolerance, verdict};
