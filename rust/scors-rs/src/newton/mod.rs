//! The exact method for a linear model: damped, proximal Newton on the true gradient.
//!
//! Each iteration finds a direction ([`steps`]), checks the certificate ([`stopping`], and then
//! [`diagnosis`]), and goes as far as pays ([`search`]), with a new Hessian if one is due
//! ([`refresh`]).

mod crossed;
mod diagnosis;
mod dual_start;
mod hessian;
mod method;
mod objective;
mod quadratic;
mod refresh;
mod search;
mod start;
mod steps;
mod stopping;
mod warm_start;

pub(crate) use crossed::AllRows;
pub(crate) use dual_start::{dual_ridge, dual_start};
pub(crate) use method::{Limits, Newton, Optimum};
pub(crate) use objective::{InMemory, Objective, Source};
pub(crate) use quadratic::Quadratic;
pub(crate) use refresh::SAMPLING_RATE;
pub(crate) use start::Start;
pub(crate) use steps::{MAX_HESSIAN_DIM, Needs, choose_step};
pub(crate) use stopping::Goal;
pub(crate) use warm_start::{pays_for_warm_start, warm_start};
