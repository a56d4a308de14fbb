//! The columns' running centres and scales, and the working ridge that they set.
//!
//! That ridge is in the matrix and not in the gradient. It shortens the steps along directions of
//! which the recent rows say little, and pulls no coefficient towards zero.

use crate::estimate::Estimator;
use crate::kernels::dispatch;

/// Under a link that saturates, the ridge is a prior of this precision on the change of the linear
/// predictor over a column's typical deviation. It keeps a run of one class from ending the fit.
const PRIOR: f64 = 1.0;
/// It fades for an effect larger than this, so that one which is far too large can be undone.
const PRIOR_TAILS: f64 = 2.0;
/// Under the identity link nothing runs to infinity, so it is only this share of one row.
const IDENTITY_PRIOR: f64 = 1e-6;
/// The intercept's ridge is this share of a slope's, so that it takes what the rows have in common.
const INTERCEPT_SHARE: f64 = 0.01;
/// A running size moves this share of the way to each new value, and so is steady to about 20%.
const TRACKING_RATE: f64 = 1.0 / 32.0;
/// A value counts as at most this many times the running size, so that an outlier cannot set it.
const TRACKING_CAP: f64 = 100.0;
/// No squared deviation counts as less, so that the ridge's reciprocal is finite.
const LEAST_SPREAD: f64 = 1e-250;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Scales {
    /// The columns before the levels, counting the intercept's. Only they are centred.
    pub numeric: usize,
    pub centre: Vec<f64>,
    /// Each column's value in the last row.
    pub last: Vec<f64>,
    /// Its running squared deviation, in rows where it has changed; zero until it has. So a column
    /// that goes quiet keeps its scale.
    pub spread: Vec<f64>,
    /// The running size of the positive responses or, for a loss with a kink, of the residuals.
    pub response: f64,
}

/// A running size after one more value. Zero stands for one that is not yet known.
#[inline]
pub(super) fn track(old: f64, new: f64) -> f64 {
    if old == 0.0 { new } else { old + TRACKING_RATE * (new.min(TRACKING_CAP * old) - old) }
}

impl Scales {
    pub(super) fn new(numeric: usize) -> Self {
        let zeros = vec![0.0; numeric];
        Self { numeric, centre: zeros.clone(), last: zeros.clone(), spread: zeros, response: 0.0 }
    }

    pub(super) fn add_column(&mut self) {
        for values in [&mut self.centre, &mut self.last, &mut self.spread] {
            values.push(0.0);
        }
    }

    /// Takes the first row's numeric values, but not its intercept, as those that have not changed.
    /// Returns them, as the first centres.
    pub(super) fn start_at(&mut self, x: &[f64]) -> Vec<f64> {
        self.last[1..self.numeric].copy_from_slice(&x[1..self.numeric]);
        self.last[..self.numeric].to_vec()
    }

    /// Takes in a row, and returns the columns that have changed for the first time.
    pub(super) fn observe(&mut self, x: &[f64], centred: &[f64]) -> Vec<usize> {
        let Self { last, spread, .. } = self;
        let (last, spread, centred) =
            (&mut last[..x.len()], &mut spread[..x.len()], &centred[..x.len()]);
        let changes = |j: usize, last: &[f64]| (last[j] != x[j]) & (centred[j] != 0.0);
        let woken = (0..x.len()).filter(|&j| spread[j] == 0.0 && changes(j, last)).collect();
        // Written without branches, which the data would make unpredictable.
        dispatch!(|_simd| for j in 0..x.len() {
            let tracked = track(spread[j], centred[j].powi(2).max(LEAST_SPREAD));
            spread[j] = if changes(j, last) { tracked } else { spread[j] };
            last[j] = x[j];
        });
        woken
    }

    /// For rows of unit weight, the ridge on column `j`, whose coefficient has this `size`.
    pub(super) fn working_ridge(&self, settings: &Estimator, j: usize, size: f64) -> f64 {
        let (family, spread) = (settings.family, self.spread[j]);
        let scale = if settings.fit_intercept && j == 0 { INTERCEPT_SHARE } else { spread };
        if !family.saturates() {
            return IDENTITY_PRIOR * scale;
        }
        // Under a log link, a row's curvature has the units of a power of its response.
        let mut unit = [1.0];
        if !family.is_classifier() && self.response > 0.0 {
            family.information(&[self.response.ln()], &[self.response], &mut unit);
        }
        PRIOR * unit[0] * scale / (1.0 + (size * spread.sqrt() / PRIOR_TAILS).powi(2))
    }
}
