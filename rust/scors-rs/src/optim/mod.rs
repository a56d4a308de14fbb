//! What every solver shares: the driver, line searches, and the certificate of convergence.

mod certificate;
mod driver;
mod line_search;
mod solution;
mod solver;

pub(crate) use certificate::coordinate_gap;
pub(crate) use driver::{Method, Plan, stride_for};
pub(crate) use line_search::{Trial, backtrack};
pub use solution::{Solution, Status, Trace};
pub use solver::{Solver, solve_many};
pub(crate) use solver::{first_iterate, named, refuse_lasso};
