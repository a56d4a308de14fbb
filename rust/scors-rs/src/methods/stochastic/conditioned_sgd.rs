//! The conditioned step with a matrix of the caller's own.

use ndarray::ArrayView1;

use super::conditioned::{Block, Blocks, Conditioned, Gain, Past};
use super::{Budget, Common, LEAST_ROWS, PowerStep};
use crate::control::{Control, setters};
use crate::error::Result;
use crate::model::FiniteSum;
use crate::optim::{Solution, Solver, named, refuse_lasso};

/// The matrix Aₜ of [`ConditionedSgd`], which should be symmetric and positive definite.
#[allow(unused_variables)]
pub trait Conditioner {
    /// Writes Aₜ `gradient` over `out`, for step `t` = 1, 2, ….
    fn apply(&mut self, t: u64, gradient: &[f64], out: &mut [f64]);

    /// Learns from the `terms` of step `t`, after [`apply`](Self::apply), so that Aₜ can depend on
    /// the past alone. `x` is the estimate before that step. An error ends the run.
    fn learn(&mut self, t: u64, terms: &[usize], x: &[f64]) -> Result<()> {
        Ok(())
    }
}

/// x ← x − γₜ Aₜ gₜ, where gₜ is the mean gradient of a batch: equation 2 of arXiv:2311.17753.
///
/// Each run works on its own clone of the conditioner, and so leaves no checkpoint.
///
/// ```
/// use scors_rs::ndarray::array;
/// use scors_rs::{ConditionedSgd, Conditioner, Dataset, Family, Glm, PowerStep, Solver};
///
/// #[derive(Clone)]
/// struct Diagonal([f64; 2]);
///
/// impl Conditioner for Diagonal {
///     fn apply(&mut self, _t: u64, gradient: &[f64], out: &mut [f64]) {
///         (0..2).for_each(|j| out[j] = self.0[j] * gradient[j]);
///     }
/// }
///
/// let (x, y) = (array![[1.0, 0.0], [0.0, 1000.0]], array![2.0, 3000.0]);
/// let problem = Glm::new(Dataset::new(&x, &y)?, Family::Gaussian)?;
/// let solver = ConditionedSgd::new(Diagonal([1.0, 1e-6]), PowerStep::new(1.0, 0.6, 0.0)?);
/// let found = solver.solve(&problem)?.x;
/// assert!((found[0] - 2.0).abs() < 1e-6 && (found[1] - 3.0).abs() < 1e-6);
/// # Ok::<(), scors_rs::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ConditionedSgd<C> {
    common: Common,
    conditioner: C,
    first_step: PowerStep,
    batch_size: usize,
}

impl<C: Conditioner + Clone> ConditionedSgd<C> {
    /// The recursion with this matrix and this step γₜ.
    pub fn new(conditioner: C, step: PowerStep) -> Self {
        Self { common: Common::default(), conditioner, first_step: step, batch_size: 1 }
    }

    setters! {
        /// Rows in a step; 1 by default.
        batch_size: usize,
    }
    super::common_setters!();
    super::budget_setters!();
    super::random_scaling_setter!();
}

impl<C: Conditioner + Clone> Solver for ConditionedSgd<C> {
    fn solve_with(
        &self,
        problem: &dyn FiniteSum,
        x0: Option<ArrayView1<f64>>,
        control: &Control,
    ) -> Result<Solution> {
        const NAME: &str = "conditioned SGD";
        let (common, size) = (&self.common, self.batch_size);
        let mut saved = common.begin(NAME, Vec::new(), problem, x0)?;
        refuse_lasso(NAME, problem)?;
        let budget = Budget::new(common.iterations(problem, size, LEAST_ROWS)?, &saved, size);
        let blocks = Blocks::constant(size, common.step.unwrap_or(self.first_step));
        let given = Given(self.conditioner.clone());
        let mut method = Conditioned::drawing(problem, blocks, given, common, &mut saved)?;
        named(NAME, || common.drive(problem, &mut method, budget, control))
    }
}

struct Given<C>(C);

impl<C: Conditioner> Gain for Given<C> {
    fn apply(&mut self, t: u64, gradient: &[f64], out: &mut [f64]) {
        self.0.apply(t, gradient, out);
    }

    fn learn(&mut self, block: Block, estimate: Past, control: &Control) -> Result<()> {
        self.0.learn(block.t, block.terms, &estimate())?;
        control.poll()
    }
}
