//! The critical values of random scaling (Lee, Liao, Seo and Shin).

use std::f64::consts::FRAC_PI_2;

use crate::error::{Result, ensure};

/// P(|T| > c) = (2/π) ∫ √(u / sinh u) dφ over (0, π/2), with u = c / sin φ.
fn tail(c: f64) -> f64 {
    const POINTS: u32 = 1000;
    let integrand = |i: u32| {
        let u = c / (FRAC_PI_2 * (f64::from(i) + 0.5) / f64::from(POINTS)).sin();
        (u / u.sinh()).sqrt()
    };
    (0..POINTS).map(integrand).sum::<f64>() / f64::from(POINTS)
}

/// The c for which `x` ± c·[`random_scale`](crate::Solution::random_scale) covers the optimum
/// with probability `level`.
pub fn random_scaling_quantile(level: f64) -> Result<f64> {
    ensure!(level > 0.0 && level < 1.0, "level", "must be between 0 and 1, got {level}");
    let (mut low, mut high) = (0.0, 128.0);
    for _ in 0..44 {
        let middle = 0.5 * (low + high);
        *(if tail(middle) > 1.0 - level { &mut low } else { &mut high }) = middle;
    }
    Ok(high)
}

#[cfg(test)]
mod tests {
    #[test]
    fn quantiles_are_the_published_ones() {
        for (level, published) in [(0.8, 3.875), (0.9, 5.323), (0.95, 6.747)] {
            assert!((super::random_scaling_quantile(level).unwrap() - published).abs() < 1e-3);
        }
    }
}
