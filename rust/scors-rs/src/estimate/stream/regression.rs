//! The regression of one pool's errors on what the pool knows the totals of.

use super::kept::Kept;
use super::pool::{CONTROLS, CURVATURE, Pool, SCORE};
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{Factor, Symmetric, moved};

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
    pub kept: &'a Kept<'a>,
    pub pool: &'a Pool,
    pub rows: &'a [usize],
    /// What the square of each one's residual adds to the variance.
    pub weights: Vec<f64>,
    /// For every kept row and output.
    pub regressors: &'a [Vec<f64>; REGRESSORS],
}

/// The fitted error of a dropped row is Σ coefficient × control + slope × a₀(η − η₀).
pub(super) struct Fitted {
    /// For each output.
    coefficients: Vec<Vec<f64>>,
    pub slope: f64,
    /// By how much its residuals understate those of rows that it was not fitted to, in square.
    pub inflation: f64,
}

impl Members<'_> {
    fn outputs(&self) -> usize {
        self.kept.model().family.outputs()
    }

    /// The cell of each row for output `k`, and its weight.
    fn cells(&self, k: usize) -> impl Iterator<Item = (usize, f64)> {
        let first = k * self.kept.sample.len();
        self.rows.iter().zip(&self.weights).map(move |(i, &weight)| (first + i, weight))
    }

    fn all_cells(&self) -> impl Iterator<Item = (usize, f64)> {
        (0..self.outputs()).flat_map(|k| self.cells(k))
    }

    /// As much of a regression as the rows can bear.
    pub(super) fn fit(&self, errors: &[f64]) -> Fitted {
        let effective =
            self.weights.iter().sum::<f64>().powi(2) / inner(&self.weights, &self.weights);
        let inflation = |parameters: usize| (1.0 - parameters as f64 / effective).powi(-2);
        let squares = |values: &[f64]| {
            self.all_cells().map(|(at, weight)| weight * values[at].powi(2)).sum::<f64>()
        };
        if squares(errors) <= ROUNDING * squares(&self.regressors[SCORE]) {
            self.scaled(0.0)
        } else if effective >= LEAST_EFFECTIVE_ROWS.0 && !self.pool.controls.is_empty() {
            Fitted { inflation: inflation(REGRESSORS), ..self.least_squares(errors) }
        } else if effective >= LEAST_EFFECTIVE_ROWS.1 {
            let (mut cross, mut square) = (0.0, 0.0);
            for (at, weight) in self.all_cells() {
                let expansion = self.regressors[SCORE][at] + self.regressors[CONTROLS][at];
                cross += weight * expansion * errors[at];
                square += weight * expansion * expansion;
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
        let product = |a: usize, b: usize| -> f64 {
            self.cells(k).map(|(at, w)| w * self.regressors[a][at] * self.regressors[b][at]).sum()
        };
        std::array::from_fn(|c| {
            let base = if c == CONTROLS { CURVATURE } else { 0 };
            let multiple = product(c, base) / product(base, base);
            (base, if c > 0 && multiple.is_finite() { multiple } else { 0.0 })
        })
    }

    /// Each output has its own coefficients for the controls, and all share the slope.
    fn least_squares(&self, errors: &[f64]) -> Fitted {
        let (mut partial, mut cross, mut square) = (Vec::new(), 0.0, 0.0);
        for k in 0..self.outputs() {
            let centres = self.centres(k);
            let mut sums = [[0.0; REGRESSORS + 1]; REGRESSORS];
            let [mut fourth, mut uncentred] = [[0.0; REGRESSORS]; 2];
            for (at, weight) in self.cells(k) {
                let mut row = [errors[at]; REGRESSORS + 1];
                for (c, (base, multiple)) in centres.into_iter().enumerate() {
                    row[c] = self.regressors[c][at] - multiple * self.regressors[base][at];
                    uncentred[c] += weight * self.regressors[c][at].powi(2);
                    fourth[c] += (weight * row[c] * row[c]).powi(2);
                }
                for (sums, value) in sums.iter_mut().zip(row) {
                    sums.iter_mut()
                        .zip(row)
                        .for_each(|(sum, other)| *sum += weight * value * other);
                }
            }
            for (c, sums) in sums.iter_mut().enumerate() {
                let ridge = (RIDGE.0 * fourth[c] / sums[c].powi(2)).min(RIDGE.0).powi(2);
                sums[c] += ridge * sums[c]
                    + (RIDGE.1 + self.unseen_share(c.min(CURVATURE), k)) * uncentred[c];
            }
            let factor = Factor::new(&Symmetric::from_fn(CONTROLS, |a, b| sums[a][b]));
            let [of_last, of_error] = [CONTROLS, REGRESSORS].map(|column| {
                factor.solve(&(0..CONTROLS).map(|c| sums[c][column]).collect::<Vec<_>>())
            });
            let last = &sums[CONTROLS];
            square += last[CONTROLS] - inner(&last[..CONTROLS], &of_last);
            cross += last[REGRESSORS] - inner(&last[..CONTROLS], &of_error);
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
        let terms = self.rows.iter().zip(self.cells(k));
        let stands_for = &self.kept.sample.marks.stands_for;
        let seen: f64 =
            terms.map(|(&i, (at, _))| stands_for[i] * self.regressors[c][at].powi(2)).sum();
        let all = self.pool.control_squares[c * self.outputs() + k];
        if seen > 0.0 { (all / seen - CHANCE_EXCESS).clamp(0.0, ROUNDING.recip()) } else { 0.0 }
    }

    /// Replaces these rows' `errors` by their residuals, and adds Σ w × fitted error × x over the
    /// dropped rows to `gradient`.
    pub(super) fn apply(
        &self,
        fitted: &Fitted,
        theta: &[f64],
        errors: &mut [f64],
        gradient: &mut [f64],
    ) {
        let (width, dim) = (self.kept.model().width(), theta.len());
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
                self.regressors.iter().zip(coefficients.iter().chain([&fitted.slope]))
            {
                self.cells(k).for_each(|(at, _)| errors[at] -= coefficient * values[at]);
            }
        }
    }
}
