//! Stochastic gradient descent.

use super::conditioned::{Blocks, Conditioned, Identity};
use super::default_step::scalar_step;
use super::lazy::Lazy;
use super::overlapped::Overlapped;
use super::resuming::{Options, Snapshot, or_default};
use super::scors::{Law, SingleRow};
use super::terms::Terms;
use super::whitened::{Whitened, can_whiten};
use super::{Average, Budget, Common, LEAST_ROWS, PowerStep};
use crate::control::{Control, setters};
use crate::error::{Error, Result, ensure, positive};
use crate::kernels::vector::inner;
use crate::model::{FiniteSum, Structure};
use crate::optim::Solution;

/// x ← prox(x − γₙ g), where g is the mean gradient of a mini-batch, ridge term included.
///
/// The proximal step is soft thresholding for an L1 penalty, then projection onto a ball if a
/// radius is set. On sparse rows a step costs O(non-zeros), with penalties and averaging too,
/// unless there is a radius or random scaling.
///
/// With a `step` or a radius it is this recursion as it stands. Otherwise g is multiplied by an
/// estimate of the inverse Hessian, or of its diagonal, so that raw columns need no scaling.
#[derive(Clone, Debug, Default)]
pub struct Sgd {
    common: Common,
    batch_size: Option<usize>,
    radius: Option<f64>,
    gradient_bound: Option<f64>,
}

impl Sgd {
    setters! {
        /// Rows in a step; 1 by default.
        batch_size: usize,
        /// R: keeps ‖x‖ ≤ R, and makes the default step 2R/(b√n).
        radius: f64,
        /// b: a bound on the terms' gradients in the ball. By default it is worked out.
        gradient_bound: f64,
    }
    super::common_setters!();
    super::budget_setters!();
    super::random_scaling_setter!();

    fn options(&self) -> Options {
        vec![
            ("batch_size", self.batch_size.unwrap_or(1).to_string()),
            ("radius", or_default(self.radius)),
            ("gradient_bound", or_default(self.gradient_bound)),
        ]
    }

    fn projected_step(&self, problem: &dyn FiniteSum, radius: f64) -> Result<PowerStep> {
        let bound = self.gradient_bound.map_or_else(|| gradient_bound(problem, radius), Ok)?;
        PowerStep::new(2.0 * radius / bound, 0.5, 0.0)
    }

    fn run(
        &self,
        problem: &dyn FiniteSum,
        mut saved: Snapshot,
        control: &Control,
    ) -> Result<Solution> {
        let Self { common, radius, .. } = self;
        let size = self.batch_size.unwrap_or(1);
        let budget = Budget::new(common.iterations(problem, size, LEAST_ROWS)?, &saved, size);
        self.gradient_bound.map(|bound| positive("gradient_bound", bound)).transpose()?;
        radius.map(|radius| positive("radius", radius)).transpose()?;
        let step = match (common.step, radius) {
            (Some(step), _) => step,
            (None, Some(radius)) => saved.step_or(|_| self.projected_step(problem, *radius))?,
            (None, None) if can_whiten(problem) => {
                let method = Whitened::new(problem, None, size, common, &mut saved, control)?;
                return common.run(problem, method, (budget, saved), control);
            }
            (None, None) => {
                saved.step_or(|x| scalar_step(problem, x, size, 1.0, common, control))?
            }
        };
        let sparse =
            matches!(problem.structure(), Structure::Linear(glm) if glm.data.x.is_sparse());
        let penalty = problem.penalty();
        let single = size == 1 && penalty.l1 == 0.0 && radius.is_none();
        let bare = single && penalty.l2 == 0.0 && common.average == Average::None;
        if sparse && !bare && radius.is_none() && !common.random_scaling {
            let method = Lazy::new(problem, step, size, common, &mut saved)?;
            return common.run(problem, method, (budget, saved), control);
        }
        if single && Overlapped::suits(problem, common) {
            let terms = Terms::drawn(problem, common, &mut saved)?;
            let method = Overlapped::new(terms, None, step, &saved);
            return common.run(problem, method, (budget, saved), control);
        }
        if single {
            let method = SingleRow::new(problem, Law::Identity, step, common, &mut saved)?;
            return common.run(problem, method, (budget, saved), control);
        }
        let blocks = Blocks::constant(size, step);
        let mut method = Conditioned::drawing(problem, blocks, Identity, common, &mut saved)?;
        method.radius = *radius;
        let budget = Budget { share: if radius.is_some() { 0.0 } else { 1.0 }, ..budget };
        common.run(problem, method, (budget, saved), control)
    }
}

super::resumable_solver!(Sgd, name: "sgd");

/// The largest gradient of any term in the ball.
fn gradient_bound(problem: &dyn FiniteSum, radius: f64) -> Result<f64> {
    let glm = match problem.structure() {
        Structure::Median(_) => return Ok(1.0),
        Structure::Linear(glm) => glm,
        Structure::General | Structure::Network => {
            let what = "an objective whose gradients have no known bound";
            let remedy = "give gradient_bound or step";
            return Err(Error::unsupported("sgd with a radius", what, remedy));
        }
    };
    let (mut terms, mut most, family) = (Terms::in_order(problem)?, 0.0f64, glm.model.family);
    for k in 0..glm.data.len() {
        terms.load(1)?;
        let length = inner(terms.row(0).values(), terms.row(0).values()).sqrt();
        // A convex loss's score is largest at an end of the linear predictor's range.
        let score = |side: f64| {
            let mut z = [glm.data.offset_at(k, 0, 1) + side * radius * length];
            family.scores(pulp::Scalar::new(), &mut z, glm.data.y[k]);
            z[0].abs()
        };
        let score = match family.facts().score_bound {
            Some(bound) if family.outputs() > 1 => bound,
            _ => score(-1.0).max(score(1.0)),
        };
        most = most.max(glm.term_weight(k) * score * length);
    }
    let bound = most + problem.penalty().l2 * radius;
    ensure!(bound.is_finite(), "radius", "lets the gradient overflow; lower it");
    Ok(if bound > 0.0 { bound } else { 1.0 })
}
