//! Adagrad, as an instance of the conditioned step.

use super::conditioned::{Blocks, Conditioned, Gain};
use super::default_step::adagrad_scale;
use super::resuming::{Options, Snapshot};
use super::{Budget, Common, LEAST_ROWS, PowerStep};
use crate::control::{Control, setters};
use crate::encoding::Floats;
use crate::error::Result;
use crate::model::FiniteSum;
use crate::optim::{Solution, refuse_lasso};

/// x ← x − γₜ gₜ / √(mean of g₁², …, gₜ²), coordinate by coordinate.
///
/// The default step C/√t makes that the classical C gₜ / √(Σ g²). It evens out the scales of the
/// columns, but not their correlations.
#[derive(Clone, Debug, Default)]
pub struct Adagrad {
    common: Common,
    batch_size: Option<usize>,
}

impl Adagrad {
    setters! {
        /// Rows in a step; 1 by default.
        batch_size: usize,
    }
    super::common_setters!();
    super::budget_setters!();

    fn options(&self) -> Options {
        vec![("batch_size", self.batch_size.unwrap_or(1).to_string())]
    }

    fn run(
        &self,
        problem: &dyn FiniteSum,
        mut saved: Snapshot,
        control: &Control,
    ) -> Result<Solution> {
        let (Self { common, .. }, dim) = (self, problem.dim());
        refuse_lasso("adagrad", problem)?;
        let size = self.batch_size.unwrap_or(1);
        let budget = Budget::new(common.iterations(problem, size, LEAST_ROWS)?, &saved, size);
        let default = |x: &[f64]| PowerStep::new(adagrad_scale(problem, x, control)?, 0.5, 0.0);
        let blocks =
            Blocks::constant(size, common.step.map_or_else(|| saved.step_or(default), Ok)?);
        let squares = saved.squares.take().unwrap_or_else(|| Floats(vec![0.0; dim]));
        let squares = Squares(squares.of_len(dim, "the squares")?);
        let method = Conditioned::drawing(problem, blocks, squares, common, &mut saved)?;
        common.run(problem, method, (budget, saved), control)
    }
}

super::resumable_solver!(Adagrad, name: "adagrad");

/// Σ g² for each coordinate.
struct Squares(Vec<f64>);

impl Gain for Squares {
    #[inline(always)]
    fn apply(&mut self, t: u64, gradient: &[f64], out: &mut [f64]) {
        for ((out, sum), &g) in out.iter_mut().zip(&mut self.0).zip(gradient) {
            *sum += g * g;
            *out = if *sum == 0.0 { 0.0 } else { g / (*sum / t as f64).sqrt() };
        }
    }

    fn save(&mut self, saved: &mut Snapshot) {
        saved.squares = Some(Floats(self.0.clone()));
    }
}
