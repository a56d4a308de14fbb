//! The regression of one pool's errors on what the pool knows the totals of.

use super::kept::Kept;
use super::pool::{CONTROLS, CURVATURE, Pool, SCORE};
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, inner, total, weighted_dot};
use crate::linalg::{Factor, Symmetric, moved, select};

/// The controls, and then a₀(η − η₀).
pub(super) const REGRESSORS: usize = CONTROLS + 1;
/// The whole regression needs this many rows, counted by their weights. A single factor for the
/// pool's expansions needs the second number.
const LEAST_EFFECTIVE_ROWS: (f64, f64) = (15.0, 3.0);
/// The controls are often nearly collinear in the sample, and large coefficients that cancel there
/// would not cancel for some dropped row. So a regressor that rests on n rows has the relative
/// ridge (r / n)² for this r, once it is centred, and the second number before that.
const RIDGE: (f64, f64) = (4.0, 1e-5);
/// Errors whose squares are below this share of the scores' are rounding.
const ROUNDING: f64 = 1e-20;
/// A pool keeps at least this share of its curvature, so that the objective stays convex.
const LEAST_CURVATURE: f64 = 0.05;
/// A control's mean square may be this many times the sample's by chance. Beyond that, the pool has
/// rows unlike any that were kept, and the regression is shrunk so as not to extrapolate to them.
const CHANCE_EXCESS: f64 = 2.0;

/// The sampled rows of one pool.
pub(super) struct Members<'a> {
    pool: &'a Pool,
    stands_for: Vec<f64>,
    /// What the square of each one's residual adds to the variance.
    pub weights: Vec<f64>,
    /// For each output.
    regressors: Vec<[Vec<f64>; REGRESSORS]>,
    pub errors: Vec<Vec<f64>>,
}

/// The fitted error of a dropped row is Σ coefficient × control + slope × a₀(η − η₀).
pub(super) struct Fitted {
    /// For each output.
    coefficients: Vec<Vec<f64>>,
    pub slope: f64,
    /// By how much its residuals understate those of rows that it was not fitted to, in square.
    pub inflation: f64,
}

impl<'a> Members<'a> {
    /// Those of pool `p`. The `regressors` and the `errors` are for every kept row and output.
    pub(super) fn new(
        (kept, p): (&Kept<'a>, usize),
        weights: Vec<f64>,
        regressors: &[Vec<f64>; REGRESSORS],
        errors: &[f64],
    ) -> Self {
        let (rows, starts) = (&kept.members[p], (0..errors.len()).step_by(kept.sample.len()));
        let columns = |start: usize| regressors.each_ref().map(|all| select(&all[start..], rows));
        Self {
            pool: &kept.sums.pools[p],
            stands_for: select(&kept.sample.marks.stands_for, rows),
            weights,
            regressors: starts.clone().map(columns).collect(),
            errors: starts.map(|start| select(&errors[start..], rows)).collect(),
        }
    }

    fn outputs(&self) -> usize {
        self.errors.len()
    }

    fn product(&self, a: &[f64], b: &[f64]) -> f64 {
        dispatch!(|simd| weighted_dot(simd, a, &self.weights, b))
    }

    /// As much of a regression as the rows can bear.
    pub(super) fn fit(&self) -> Fitted {
        let effective = total(&self.weights).powi(2) / inner(&self.weights, &self.weights);
        let inflation = |parameters: usize| (1.0 - parameters as f64 / effective).powi(-2);
        let errors: f64 = self.errors.iter().map(|errors| self.product(errors, errors)).sum();
        let scores: f64 = self.regressors.iter().map(|x| self.product(&x[SCORE], &x[SCORE])).sum();
        if errors <= ROUNDING * scores {
            self.scaled(0.0)
        } else if effective >= LEAST_EFFECTIVE_ROWS.0 && !self.pool.controls.is_empty() {
            Fitted { inflation: inflation(REGRESSORS), ..self.least_squares() }
        } else if effective >= LEAST_EFFECTIVE_ROWS.1 {
            let (mut cross, mut square) = (0.0, 0.0);
            for (x, errors) in self.regressors.iter().zip(&self.errors) {
                let expansions = moved(&x[SCORE], 1.0, &x[CONTROLS]);
                cross += self.product(&expansions, errors);
                square += self.product(&expansions, &expansions);
            }
            let share =
                if square > 0.0 { (cross / square).clamp(LEAST_CURVATURE - 1.0, 0.0) } else { 0.0 };
            Fitted { inflation: inflation(1), ..self.scaled(share) }
        } else {
            self.scaled(0.0)
        }
    }

    /// The fit that adds this `share` of each expansion to itself.
    pub(super) fn scaled(&self, share: f64) -> Fitted {
        let coefficients = (0..CONTROLS).map(|c| if c == SCORE { share } else { 0.0 }).collect();
        Fitted { coefficients: vec![coefficients; self.outputs()], slope: share, inflation: 1.0 }
    }

    /// The regressor on which each is centred, and its multiple for output `k`. The controls are
    /// centred on 1, and a₀(η − η₀) on a₀, or the ridge would shrink a slope whenever η has moved
    /// far.
    fn centres(&self, k: usize) -> [(usize, f64); REGRESSORS] {
        let product =
            |a: usize, b: usize| self.product(&self.regressors[k][a], &self.regressors[k][b]);
        std::array::from_fn(|c| {
            let base = if c == CONTROLS { CURVATURE } else { 0 };
            let multiple = product(c, base) / product(base, base);
            (base, if c > 0 && multiple.is_finite() { multiple } else { 0.0 })
        })
    }

    /// Each output has its own coefficients for the controls, and all share the slope.
    fn least_squares(&self) -> Fitted {
        let (mut partial, mut cross, mut square) = (Vec::new(), 0.0, 0.0);
        for (k, (x, errors)) in self.regressors.iter().zip(&self.errors).enumerate() {
            let centres = self.centres(k);
            let centred: [Vec<f64>; REGRESSORS] =
                std::array::from_fn(|c| moved(&x[c], -centres[c].1, &x[centres[c].0]));
            // The upper triangle of the normal equations, beside their right side.
            let mut sums = [[0.0; REGRESSORS + 1]; REGRESSORS];
            for (c, (sums, own)) in sums.iter_mut().zip(&centred).enumerate() {
                for (sum, other) in sums.iter_mut().zip(centred.iter().chain([errors])).skip(c) {
                    *sum = self.product(own, other);
                }
                let terms: Vec<f64> =
                    own.iter().zip(&self.weights).map(|(x, w)| w * x * x).collect();
                let ridge =
                    (RIDGE.0 * inner(&terms, &terms) / sums[c].powi(2)).min(RIDGE.0).powi(2);
                sums[c] += ridge * sums[c]
                    + (RIDGE.1 + self.unseen_share(c.min(CURVATURE), k))
                        * self.product(&x[c], &x[c]);
            }
            let factor = Factor::new(&Symmetric::from_fn(CONTROLS, |a, b| sums[a][b]));
            let column = |j: usize| -> [f64; CONTROLS] { std::array::from_fn(|c| sums[c][j]) };
            let [of_last, of_error] = [CONTROLS, REGRESSORS].map(|j| factor.solve(&column(j)));
            let last = &sums[CONTROLS];
            square += last[CONTROLS] - inner(&column(CONTROLS), &of_last);
            cross += last[REGRESSORS] - inner(&column(CONTROLS), &of_error);
            partial.push((of_last, of_error, centres));
        }
        let slope = if square > 0.0 { (cross / square).max(LEAST_CURVATURE - 1.0) } else { 0.0 };
        let uncentred =
            |(of_last, of_error, centres): (Vec<f64>, Vec<f64>, [(usize, f64); REGRESSORS])| {
                let centred = moved(&of_error, -slope, &of_last);
                let mut coefficients = centred.clone();
                for (coefficient, (base, multiple)) in
                    centred.into_iter().chain([slope]).zip(centres)
                {
                    coefficients[base] -= coefficient * multiple;
                }
                coefficients
            };
        Fitted { coefficients: partial.into_iter().map(uncentred).collect(), slope, inflation: 1.0 }
    }

    /// The pool's sum of squares of control `c` that the sample does not show, over that which it
    /// does.
    fn unseen_share(&self, c: usize, k: usize) -> f64 {
        let values = &self.regressors[k][c];
        let seen = dispatch!(|simd| weighted_dot(simd, values, &self.stands_for, values));
        let all = self.pool.control_squares[c * self.outputs() + k];
        if seen > 0.0 { (all / seen - CHANCE_EXCESS).clamp(0.0, ROUNDING.recip()) } else { 0.0 }
    }

    /// Replaces the errors by their residuals, and adds Σ w × fitted error × x over the dropped
    /// rows to `gradient`.
    pub(super) fn apply(&mut self, fitted: &Fitted, theta: &[f64], gradient: &mut [f64]) {
        let (width, dim) = (theta.len() / self.outputs(), theta.len());
        // The pool's own gradient is the total of s₀ + a₀(η − η₀).
        add_scaled(fitted.slope, &self.pool.quadratic.at(theta).1, gradient);
        for (k, (coefficients, block)) in
            fitted.coefficients.iter().zip(gradient.chunks_exact_mut(width)).enumerate()
        {
            for (c, totals) in self.pool.controls.chunks_exact(dim).enumerate() {
                let counted = if c == SCORE { fitted.slope } else { 0.0 };
                add_scaled(coefficients[c] - counted, &totals[k * width..][..width], block);
            }
            for (values, coefficient) in
                self.regressors[k].iter().zip(coefficients.iter().chain([&fitted.slope]))
            {
                add_scaled(-coefficient, values, &mut self.errors[k]);
            }
        }
    }
}
