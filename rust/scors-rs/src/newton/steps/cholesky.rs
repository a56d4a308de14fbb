//! δ = −H⁻¹g from the Cholesky or QR factor of a stored Hessian, with BFGS corrections as it ages.
//! Large factors are eliminated first, by a Schur complement.

use super::{Local, Needs, Step};
use crate::control::Control;
use crate::error::Result;

pub(super) struct Cholesky;

impl Step for Cholesky {
    fn needs(&self) -> Needs {
        Needs::Hessian
    }

    fn direction(&mut self, local: &Local, control: &Control) -> Result<Vec<f64>> {
        let factor = local.hessian.factor(local.objective).expect("the Hessian is stored");
        let downhill = local.point.gradient.iter().map(|g| -g).collect();
        local
            .hessian
            .secants
            .solve(downhill, |v| factor.solve_roughly(&v, local.reduction(), control))
    }
}
