//! What is minimised. A solver sees an objective only through [`FiniteSum`].

use ndarray::{Array1, ArrayView1};

use super::glm::Glm;
use super::median::GeometricMedian;
use super::penalty::{Penalty, Regulariser};
use crate::control::Control;
use crate::error::{Error, Result, ensure, finite};
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{moved, norm};
use crate::parallel;

/// A task touches about this many numbers, which outweighs handing it to a thread. A call counts as
/// `CALL_CELLS` of them, and a task has at least `LEAST_TERMS`, which outweighs adding up its sum.
const TASK_CELLS: usize = 1 << 18;
const CALL_CELLS: usize = 50;
const LEAST_TERMS: usize = 32;

/// What the solvers of this crate may know of its own objectives.
#[doc(hidden)]
pub enum Structure<'a> {
    General,
    Linear(&'a Glm<'a>),
    Median(&'a GeometricMedian<'a>),
    Network,
}

/// The objective (1/N) Σₖ fₖ(x) + penalty.
///
/// Give the two sizes and whichever `term_` methods you can. SCORS works with any one of value,
/// gradient and directional derivative; a solver that lacks what it needs says so. Solvers pass
/// only slices of length [`dim`](Self::dim), and `k` below [`n_samples`](Self::n_samples).
#[allow(unused_variables)]
pub trait FiniteSum: Sync {
    /// The number of terms, N.
    fn n_samples(&self) -> usize;

    /// The number of parameters, d.
    fn dim(&self) -> usize;

    /// fₖ(x).
    fn term_value(&self, x: &[f64], k: usize) -> Result<f64> {
        Err(Error::Missing("values"))
    }

    /// Writes ∇fₖ(x) over `gradient`.
    fn term_gradient(&self, x: &[f64], k: usize, gradient: &mut [f64]) -> Result<()> {
        Err(Error::Missing("gradients"))
    }

    /// v·∇fₖ(x). Without it, solvers use the gradient or, without that, two values.
    fn term_directional(&self, x: &[f64], k: usize, v: &[f64]) -> Result<f64> {
        Err(Error::Missing("directional derivatives"))
    }

    /// Writes Φ over `factor` and returns α ≥ 0, such that E[α Φ Φᵀ] = ∇²fₖ(x). `noise` holds
    /// [`factor_noise`](Self::factor_noise) independent standard normal draws.
    fn term_hessian_factor(
        &self,
        x: &[f64],
        k: usize,
        noise: &[f64],
        factor: &mut [f64],
    ) -> Result<f64> {
        Err(Error::Missing("rank-one Hessian factors"))
    }

    /// How many normal draws a Hessian factor needs.
    fn factor_noise(&self) -> usize {
        0
    }

    /// The penalty, which the terms leave out.
    fn penalty(&self) -> Penalty {
        Penalty::default()
    }

    /// Whether the penalty acts on parameter `j`.
    fn is_penalised(&self, j: usize) -> bool {
        true
    }

    /// Where a solver starts when it is given no `x0`.
    fn start(&self, seed: u64) -> Vec<f64> {
        vec![0.0; self.dim()]
    }

    /// The mean of the terms. Override it where one pass beats N calls.
    fn mean_value(&self, x: &[f64], control: &Control) -> Result<f64> {
        let add = |k, sum: &mut [f64], _: &mut [f64]| self.term_value(x, k).map(|v| sum[0] += v);
        Ok(mean_of_terms(self, 1, control, add)?[0])
    }

    /// The mean of the terms' gradients, with their mean value if that comes at no extra cost.
    fn mean_gradient(&self, x: &[f64], control: &Control) -> Result<(Vec<f64>, Option<f64>)> {
        let add = |k, sum: &mut [f64], term: &mut [f64]| {
            self.term_gradient(x, k, term).map(|()| add_scaled(1.0, term, sum))
        };
        Ok((mean_of_terms(self, x.len(), control, add)?, None))
    }

    /// Whether terms may be evaluated on several threads to any gain.
    fn is_parallel(&self) -> bool {
        true
    }

    #[doc(hidden)]
    fn structure(&self) -> Structure<'_> {
        Structure::General
    }

    /// The objective at `x`, with its penalty.
    fn value(&self, x: ArrayView1<f64>) -> Result<f64> {
        self.value_with(x, &Control::default())
    }

    /// The gradient at `x`, with the ridge term. The lasso term has none and is left out.
    fn gradient(&self, x: ArrayView1<f64>) -> Result<Array1<f64>> {
        self.gradient_with(x, &Control::default())
    }

    /// [`FiniteSum::value`] under a [`Control`].
    fn value_with(&self, x: ArrayView1<f64>, control: &Control) -> Result<f64> {
        let x = parameters(self, "x", x)?;
        let value = self.mean_value(&x, control)? + Regulariser::of(self).value(&x);
        ensure!(
            value.is_finite(),
            "x",
            "is a point where the objective is not finite; use a smaller one"
        );
        Ok(value)
    }

    /// [`FiniteSum::gradient`] under a [`Control`].
    fn gradient_with(&self, x: ArrayView1<f64>, control: &Control) -> Result<Array1<f64>> {
        let x = parameters(self, "x", x)?;
        let (mut gradient, _) = self.mean_gradient(&x, control)?;
        Regulariser::of(self).add_ridge_gradient(&x, &mut gradient);
        let finite = gradient.iter().all(|g| g.is_finite());
        ensure!(finite, "x", "is a point where the gradient is not finite; use a smaller one");
        Ok(gradient.into())
    }
}

/// v·∇fₖ(x), from the cheapest thing that the objective provides.
pub(crate) fn directional(problem: &dyn FiniteSum, x: &[f64], k: usize, v: &[f64]) -> Result<f64> {
    match problem.term_directional(x, k, v) {
        Err(Error::Missing(_)) => {}
        outcome => return outcome,
    }
    let mut gradient = vec![0.0; x.len()];
    match problem.term_gradient(x, k, &mut gradient) {
        Err(Error::Missing(_)) => {}
        outcome => return outcome.map(|()| inner(&gradient, v)),
    }
    // The cube root of the rounding unit balances a central difference's two errors.
    let h = f64::EPSILON.cbrt() * norm(x).max(1.0) / norm(v).max(f64::MIN_POSITIVE);
    let ahead = problem.term_value(&moved(x, h, v), k)?;
    Ok((ahead - problem.term_value(&moved(x, -h, v), k)?) / (2.0 * h))
}

/// The mean over `k` of what `add(k, sum, scratch)` adds to a sum of length `len`.
pub(crate) fn mean_of_terms(
    problem: &(impl FiniteSum + ?Sized),
    len: usize,
    control: &Control,
    add: impl Fn(usize, &mut [f64], &mut [f64]) -> Result<()> + Sync,
) -> Result<Vec<f64>> {
    let n = problem.n_samples();
    let task_terms = (TASK_CELLS / (problem.dim() + CALL_CELLS)).max(LEAST_TERMS);
    let work = |task: usize, _: &Control| {
        let (mut sum, mut scratch) = (vec![0.0; len], vec![0.0; len]);
        for k in task * task_terms..n.min((task + 1) * task_terms) {
            add(k, &mut sum, &mut scratch)?;
        }
        Ok(sum)
    };
    let mut mean = vec![0.0; len];
    let threads = if problem.is_parallel() { control.threads() } else { 1 };
    control.nested(threads, |control| {
        let combine = |sum: Vec<f64>| add_scaled(1.0 / n as f64, &sum, &mut mean);
        parallel::for_each_ordered(n.div_ceil(task_terms), control, work, combine)
    })?;
    Ok(mean)
}

/// A checked copy of a parameter vector.
pub(crate) fn parameters(
    problem: &(impl FiniteSum + ?Sized),
    argument: &'static str,
    x: ArrayView1<f64>,
) -> Result<Vec<f64>> {
    let (len, dim) = (x.len(), problem.dim());
    ensure!(
        len == dim,
        argument,
        "has length {len}, but the problem has {dim} parameters, any intercept included"
    );
    let x = x.to_vec();
    finite(argument, &x)?;
    Ok(x)
}

impl Regulariser {
    pub(crate) fn of(problem: &(impl FiniteSum + ?Sized)) -> Self {
        let spread = |strength: f64| {
            (0..problem.dim())
                .map(|j| if problem.is_penalised(j) { strength } else { 0.0 })
                .collect()
        };
        Self {
            l1: spread(problem.penalty().l1),
            l2: spread(problem.penalty().l2),
            bounds: Vec::new(),
        }
    }
}
