//! The optimality conditions, which every claim of convergence must pass.

use crate::model::Regulariser;

/// The most that moving one coordinate alone would gain, given the true gradient of the smooth
/// part and the curvature along each coordinate. It is zero exactly where the KKT conditions hold.
pub(crate) fn coordinate_gap(
    penalty: &Regulariser,
    x: &[f64],
    gradient: &[f64],
    curvature: &[f64],
) -> f64 {
    if !penalty.has_kinks() {
        let gains = gradient.iter().zip(curvature).map(|(g, h)| g * (g / h.max(f64::MIN_POSITIVE)));
        return 0.5 * largest(gains);
    }
    let breached = (0..x.len()).filter(|&j| penalty.violation(j, x[j], gradient[j]) != 0.0);
    let gain = |j: usize| {
        let curvature = curvature[j].max(f64::MIN_POSITIVE);
        let change = penalty.proximal(j, x[j], gradient[j], curvature) - x[j];
        let rise = (gradient[j] + 0.5 * curvature * change) * change;
        -rise - penalty.lasso_change(j, x[j], change)
    };
    largest(breached.map(gain))
}

/// NaN counts as infinite.
fn largest(gains: impl Iterator<Item = f64>) -> f64 {
    let larger = |most: f64, gain: f64| if gain.is_nan() { f64::INFINITY } else { gain.max(most) };
    gains.fold(0.0, |most, gain| if gain <= most { most } else { larger(most, gain) })
}
