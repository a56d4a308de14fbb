//! The central limit theorems of SCORS and SGD.

use std::f64::consts::E;

use faer::Mat;
use ndarray::{Array1, Array2, ArrayView1};

use crate::control::Control;
use crate::design::GramSum;
use crate::error::{Error, Result, ensure};
use crate::kernels::{Aligned, dispatch};
use crate::linalg::{Symmetric, moved, product, to_array};
use crate::memory::ensure_room;
use crate::methods::stochastic::PowerStep;
use crate::model::{FiniteSum, Regulariser, Structure, parameters};
use crate::sampling::Direction;

/// With its diagonal scaled to one, a Hessian is singular to rounding beyond this condition number.
const SINGULAR_CONDITION: f64 = 1e13;
/// Where columns of unlike units multiply the condition number by more than this, the ordinary
/// eigendecomposition would lose that factor in accuracy, and Jacobi's is used.
const TOLERATED_LOSS: f64 = 1e4;
/// Two difference quotients that agree to this share have a step that suits the parameter's units.
const AGREEMENT: f64 = 1e-7;
/// Each attempt can change the step by five orders of magnitude.
const MAX_STEP_ATTEMPTS: usize = 8;
/// A coordinate without noise must still be visited, so it gets this probability.
const LEAST_PROBABILITY: f64 = 1e-9;
const OVERFLOW: &str = "makes the covariance overflow; use a smaller scale";

/// In the eigenvectors' basis, an entry of the covariance from Γ's and two eigenvalues.
type Regime = Box<dyn Fn(f64, f64, f64) -> f64>;

/// The matrices that fix how SCORS and SGD spread around an optimum x*.
///
/// A direction of `None` stands for SGD.
#[derive(Clone, Debug)]
pub struct LimitTheory {
    /// The eigenvalues of H, rising, and its eigenvectors.
    values: Vec<f64>,
    vectors: Mat<f64>,
    is_definite: bool,
    noise: Symmetric,
}

impl LimitTheory {
    /// Measures the Hessian H and Q = (1/N) Σ ∇fₖ ∇fₖᵀ at `x`, which should be the optimum.
    pub fn new(problem: &dyn FiniteSum, x: ArrayView1<f64>, control: &Control) -> Result<Self> {
        crate::optim::first_iterate(problem, None, 0)?;
        if problem.penalty().l1 > 0.0 {
            let what = "an L1 penalty, since the theorem needs a smooth objective";
            return Err(Error::unsupported("the limit covariance", what, "set l1 to 0"));
        }
        let (x, penalty) = (parameters(problem, "x", x)?, Regulariser::of(problem));
        ensure_room("the covariance", 10.0 * (x.len() as f64).powi(2), "use fewer parameters")?;
        let (mut sum, mut gradient) = (GramSum::new(x.len(), 1), Aligned::zeros(x.len()));
        for k in 0..problem.n_samples() {
            problem.term_gradient(&x, k, &mut gradient[..x.len()])?;
            penalty.add_ridge_gradient(&x, &mut gradient);
            dispatch!(|simd| sum.add_dense(simd, 0, &gradient, 1.0 / problem.n_samples() as f64));
            control.poll()?;
        }
        let noise = sum.finish();
        ensure!(
            noise.is_finite(),
            "x",
            "is a point where the gradients overflow; give the optimum"
        );
        let hessian = match problem.structure() {
            Structure::Linear(glm) => glm.mean_hessian(&x, control)?,
            _ => differenced_hessian(problem, &x, &penalty, &noise, control)?,
        };
        let (mut values, mut vectors) = hessian.eigen()?;
        let condition = unit_free_condition(&hessian)?;
        let is_definite = condition < SINGULAR_CONDITION;
        if is_definite && values[x.len() - 1] > TOLERATED_LOSS * condition * values[0] {
            (values, vectors) = hessian.jacobi_eigen(control)?;
        }
        Ok(Self { is_definite: is_definite && values[0] > 0.0, values, vectors, noise })
    }

    /// Γ = E[V Vᵀ Q V Vᵀ], the covariance of one step's noise. For SGD it is Q.
    pub fn noise(&self, direction: Option<&Direction>) -> Result<Array2<f64>> {
        Ok(to_array(self.direction_noise(direction)?.as_ref()))
    }

    fn direction_noise(&self, direction: Option<&Direction>) -> Result<Mat<f64>> {
        let (q, d) = (&self.noise, self.values.len());
        let Some(direction) = direction else { return Ok(q.to_mat()) };
        direction.check(d)?;
        let trace: f64 = (0..d).map(|j| q.get(j, j)).sum();
        let diagonal = |entry: &dyn Fn(usize) -> f64| {
            Mat::from_fn(d, d, |i, j| if i == j { entry(j) } else { 0.0 })
        };
        let gaussian = || 2.0 * q.to_mat() + diagonal(&|_| trace);
        Ok(match direction {
            Direction::Uniform => diagonal(&|j| d as f64 * q.get(j, j)),
            Direction::Weighted(p) => diagonal(&|j| q.get(j, j) / p[j]),
            Direction::Gaussian => gaussian(),
            Direction::Spherical => d as f64 / (d as f64 + 2.0) * gaussian(),
            Direction::Adaptive | Direction::Frozen => {
                let what = "an adaptive direction, since the theorem needs independent directions of a known law";
                return Err(Error::unsupported(
                    "the limit covariance",
                    what,
                    "give fixed probabilities",
                ));
            }
        })
    }

    /// The limit law that holds for this step and averaging.
    fn regime(&self, step: Option<PowerStep>, average: bool) -> Result<Regime> {
        let least = self.values[0];
        ensure!(
            self.is_definite,
            "problem",
            "has a Hessian that is not positive definite at x (least eigenvalue {least:.3e}), so \
             the theorem does not apply; add an l2 penalty, or drop redundant columns"
        );
        let Some(PowerStep { scale, power, .. }) = step else {
            ensure!(
                average,
                "step",
                "is needed for the last iterate, whose covariance depends on it"
            );
            return Ok(Box::new(|noise, a, b| noise / a / b));
        };
        ensure!(power > 0.5, "step", "has power {power}, but the theorem needs more than 1/2");
        if average {
            ensure!(power < 1.0, "step", "has power 1, but an average needs one between 1/2 and 1");
            return Ok(Box::new(|noise, a, b| noise / a / b));
        }
        if power < 1.0 {
            return Ok(Box::new(|noise, a, b| noise / (a + b)));
        }
        ensure!(
            scale * least > 0.5,
            "step",
            "has scale × λ_min(H) = {:.4}, but the theorem needs more than 1/2; use a scale above {:.4}",
            scale * least,
            0.5 / least
        );
        Ok(Box::new(move |noise, a, b| noise * scale / (a + b - 1.0 / scale)))
    }

    /// The limit covariance, for γₙ = c/n^α, of
    ///
    /// - √n (xₙ − x*), if α = 1; this needs c λ_min(H) > 1/2;
    /// - (xₙ − x*)/√γₙ, if 1/2 < α < 1;
    /// - √n (x̄ₙ − x*) with `average`, for any such α < 1, so the step may be left out.
    pub fn covariance(
        &self,
        direction: Option<&Direction>,
        step: Option<PowerStep>,
        average: bool,
    ) -> Result<Array2<f64>> {
        let (noise, gain, u) =
            (self.direction_noise(direction)?, self.regime(step, average)?, self.vectors.as_ref());
        let rotated = product(product(u.transpose(), noise.as_ref()).as_ref(), u);
        let d = self.values.len();
        let solved =
            Mat::from_fn(d, d, |i, j| gain(rotated[(i, j)], self.values[i], self.values[j]));
        let covariance = product(product(u, solved.as_ref()).as_ref(), u.transpose());
        ensure!(covariance.is_all_finite(), "step", "{OVERFLOW}");
        Ok(Array2::from_shape_fn((d, d), |(i, j)| covariance[(i.max(j), i.min(j))]))
    }

    /// The coordinate probabilities that give that covariance its least trace. For an average they
    /// are in proportion to √(Qⱼⱼ (H⁻²)ⱼⱼ).
    pub fn optimal_probabilities(
        &self,
        step: Option<PowerStep>,
        average: bool,
    ) -> Result<Array1<f64>> {
        let gain = self.regime(step, average)?;
        let weight = |j: usize| {
            let terms = self.values.iter().enumerate().map(|(i, &value)| {
                gain(self.noise.get(j, j) * self.vectors[(j, i)].powi(2), value, value)
            });
            terms.sum::<f64>().sqrt()
        };
        let weights: Array1<f64> = (0..self.values.len()).map(weight).collect();
        ensure!(weights.sum().is_finite(), "step", "{OVERFLOW}");
        let least = (LEAST_PROBABILITY * weights.sum()).max(f64::MIN_POSITIVE);
        let weights = weights.mapv(|weight| weight.max(least));
        Ok(&weights / weights.sum())
    }
}

/// The condition number with the diagonal scaled to one; infinite unless it is positive definite.
fn unit_free_condition(hessian: &Symmetric) -> Result<f64> {
    let roots: Vec<f64> = (0..hessian.side()).map(|j| hessian.get(j, j).sqrt()).collect();
    if !roots.iter().all(|&root| root > 0.0) {
        return Ok(f64::INFINITY);
    }
    let scaled = Symmetric::from_fn(roots.len(), |i, j| hessian.get(i, j) / roots[i] / roots[j]);
    let (values, _) = scaled.eigen()?;
    Ok(if values[0] > 0.0 { values[roots.len() - 1] / values[0] } else { f64::INFINITY })
}

fn differenced_hessian(
    problem: &dyn FiniteSum,
    x: &[f64],
    penalty: &Regulariser,
    noise: &Symmetric,
    control: &Control,
) -> Result<Symmetric> {
    let quotient = |j: usize, step: f64| -> Result<Vec<f64>> {
        let (mut above, mut below) = (x.to_vec(), x.to_vec());
        (above[j], below[j]) = (x[j] + step, x[j] - step);
        let gradient = |point| problem.mean_gradient(point, control).map(|(gradient, _)| gradient);
        let difference = moved(&gradient(&above)?, -1.0, &gradient(&below)?);
        Ok(difference.iter().map(|g| g / (above[j] - below[j])).collect())
    };
    // The step that balances a central difference's two errors, for a parameter of size one.
    let relative_step = f64::EPSILON.cbrt();
    let column = |j: usize| {
        let usual = relative_step * x[j].abs().max(1.0);
        let (mut step, spread) = (usual, noise.get(j, j).sqrt());
        for _ in 0..MAX_STEP_ATTEMPTS {
            let column = quotient(j, step)?;
            let (curvature, check) = (column[j].abs(), quotient(j, step / E)?[j].abs());
            if spread == 0.0 || (curvature - check).abs() < AGREEMENT * curvature {
                return Ok(column);
            }
            // The parameter's own scale is the change that moves the gradient by one term's spread.
            let suited =
                if curvature.is_finite() { relative_step * spread / curvature } else { 0.0 };
            step = suited.clamp(step * relative_step, step / relative_step);
        }
        quotient(j, usual)
    };
    let columns = (0..x.len()).map(column).collect::<Result<Vec<_>>>()?;
    let mut hessian = Symmetric::from_fn(x.len(), |i, j| 0.5 * (columns[i][j] + columns[j][i]));
    hessian.add_diagonal(&penalty.l2);
    Ok(hessian)
}
