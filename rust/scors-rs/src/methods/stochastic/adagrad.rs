//! Adagrad, as an instance of the conditioned step.

use super::conditioned::{Blocks, Conditioned, Conditioner};
use super::default_step::adagrad_scale;
use super::{Common, LEAST_ROWS, PowerStep};
use crate::control::{Control, setters};
use crate::error::Result;
use crate::model::FiniteSum;
use crate::optim::{Solution, refuse_lasso, solver};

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

    fn run(&self, problem: &dyn FiniteSum, x: Vec<f64>, control: &Control) -> Result<Solution> {
        let Self { common, .. } = self;
        refuse_lasso("adagrad", problem)?;
        let size = self.batch_size.unwrap_or(1);
        let n_iter = common.iterations(problem, size, LEAST_ROWS)?;
        let default = || PowerStep::new(adagrad_scale(problem, &x, control)?, 0.5, 0.0);
        let blocks = Blocks::constant(size, common.step.map_or_else(default, Ok)?);
        let rows = common.rows(problem)?;
        let squares = Squares(vec![0.0; x.len()]);
        let method = Conditioned::new(problem, x, blocks, rows, squares, common)?;
        common.run(problem, method, n_iter, control)
    }
}

solver!(Adagrad, name: "adagrad", seed: common.seed);

/// Σ g² for each coordinate.
struct Squares(Vec<f64>);

impl Conditioner for Squares {
    #[inline(always)]
    fn apply(&mut self, t: u64, gradient: &[f64], out: &mut [f64]) {
        for ((out, sum), &g) in out.iter_mut().zip(&mut self.0).zip(gradient) {
            *sum += g * g;
            *out = if *sum == 0.0 { 0.0 } else { g / (*sum / t as f64).sqrt() };
        }
    }
}
