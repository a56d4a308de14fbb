//! The methods of the three texts. Each is a set of options that implements `Solver`.

pub(crate) mod deterministic;
pub(crate) mod stochastic;
