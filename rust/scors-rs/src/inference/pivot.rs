//! From estimates and their errors to intervals and tests.

use ndarray::{ArrayView1, ArrayView2};
use statrs::function::beta::beta_reg;
use statrs::function::gamma::gamma_ur;

use crate::error::{Result, ensure};
use crate::kernels::vector::inner;
use crate::linalg::Symmetric;

/// With more degrees of freedom the normal law is nearer to Student's than its own rounding error.
const NEARLY_NORMAL: f64 = 1e8;
/// Correlations with an eigenvalue below this are singular, to within a sandwich's rounding.
const SINGULAR: f64 = 1e-13;

/// The law of an estimate's error over its standard error: Student's t, or the normal law.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pivot {
    freedom: f64,
}

/// A test that several coefficients are all zero.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct WaldTest {
    /// bᵀV⁻¹b, for the coefficients b and their covariance V.
    pub statistic: f64,
    /// How many coefficients there are.
    pub df: usize,
    /// From χ² or, where intervals use Student's t, from the F law of `statistic / df`.
    pub p_value: f64,
}

impl Pivot {
    /// Student's t with these degrees of freedom, which for the normal law are infinite.
    pub fn new(freedom: f64) -> Result<Self> {
        ensure!(freedom > 0.0, "degrees_of_freedom", "must be positive, got {freedom}");
        Ok(Self { freedom })
    }

    /// The two-sided p-value of an estimate that is `t` standard errors from zero.
    pub fn p_value(self, t: f64) -> f64 {
        self.tail(t * t, 1.0)
    }

    /// The chance that a Wald statistic of `count` coefficients is above `statistic`.
    fn tail(self, statistic: f64, count: f64) -> f64 {
        let (half, freedom) = (0.5 * statistic, self.freedom);
        match half {
            _ if half.is_nan() => f64::NAN,
            ..=0.0 => 1.0,
            f64::INFINITY => 0.0,
            _ if freedom > NEARLY_NORMAL && count == 1.0 => libm::erfc(half.sqrt()),
            _ if freedom > NEARLY_NORMAL => gamma_ur(0.5 * count, half),
            // Each form has an argument that is accurate where it is used.
            _ if statistic < count => {
                1.0 - beta_reg(0.5 * count, 0.5 * freedom, statistic / (freedom + statistic))
            }
            _ => beta_reg(0.5 * freedom, 0.5 * count, freedom / (freedom + statistic)),
        }
    }

    /// The standard errors on each side of an interval that covers with the chance `level`.
    pub fn quantile(self, level: f64) -> Result<f64> {
        let is_chance = 0.0 < level && level < 1.0;
        ensure!(is_chance, "level", "must be between 0 and 1, such as 0.95, got {level}");
        // Positive floats are in the order of their bits, so 64 halvings find any of them.
        let (mut low, mut high) = (0, f64::INFINITY.to_bits());
        while high - low > 1 {
            let middle = low + (high - low) / 2;
            let is_short = self.p_value(f64::from_bits(middle)) > 1.0 - level;
            *(if is_short { &mut low } else { &mut high }) = middle;
        }
        Ok(f64::from_bits(high))
    }

    /// Tests that all of `estimates`, which have this `covariance`, are zero.
    pub fn wald_test(
        self,
        estimates: ArrayView1<f64>,
        covariance: ArrayView2<f64>,
    ) -> Result<WaldTest> {
        let df = estimates.len();
        ensure!(df > 0, "names", "is empty; give at least one coefficient to test");
        ensure!(covariance.dim() == (df, df), "covariance", "needs a row for each estimate");
        let errors = covariance.diag().mapv(f64::sqrt);
        ensure!(
            errors.iter().all(|error| error.is_normal()),
            "names",
            "has a coefficient whose error is infinite or zero; leave it out of the test"
        );
        let correlation = |i, j| covariance[(i, j)] / errors[i] / errors[j];
        let (values, vectors) = Symmetric::from_fn(df, correlation).eigen()?;
        ensure!(
            values.iter().all(|&value| value > SINGULAR * df as f64),
            "names",
            "has {df} coefficients whose covariance is singular, as it is if there are no more \
             clusters than that; test fewer at once"
        );
        let ratios = (&estimates / &errors).to_vec();
        let square = |k: usize| inner(vectors.col_as_slice(k), &ratios).powi(2) / values[k];
        let statistic = (0..df).map(square).sum();
        Ok(WaldTest { statistic, df, p_value: self.tail(statistic, df as f64) })
    }
}
