//! The penalties of a path.

use super::descent::Descent;
use crate::control::setters;
use crate::design::median;
use crate::error::{Result, ensure, non_negative};
use crate::model::Penalty;

/// No ridge zeroes a coefficient, so its path begins as if it had this lasso share, as in glmnet.
const LEAST_L1_RATIO: f64 = 1e-3;
/// The last alpha over the lasso's first, with more rows than columns and otherwise, as in glmnet.
const LAST_ALPHA: (f64, f64) = (1e-4, 1e-2);
/// On raw columns the largest alone sets the first alpha. So with more rows than columns the path
/// also goes down to this share of the alpha at which the median column would enter.
const BELOW_MEDIAN_ENTRY: f64 = 1e-2;
/// More than this many alphas is a slip, and would seem to hang.
const MOST_ALPHAS: usize = 1_000_000;

/// The penalties alpha·(`l1_ratio`·‖w‖₁ + (1 − `l1_ratio`)/2·‖w‖²) of a path.
#[derive(Clone, Debug, PartialEq)]
pub struct Grid {
    l1_ratio: f64,
    alphas: Option<Vec<f64>>,
    n_alphas: usize,
}

impl Default for Grid {
    /// A lasso with a hundred alphas.
    fn default() -> Self {
        Self { l1_ratio: 1.0, alphas: None, n_alphas: 100 }
    }
}

impl Grid {
    setters! {
        /// The penalty's lasso share; 1 by default.
        l1_ratio: f64,
        /// The strengths, which are fitted in falling order. By default they fall by equal ratios
        /// from the least that zeroes every penalised slope, and end early if the fit is saturated.
        alphas: Vec<f64>,
        /// How many default alphas there are; 100 by default.
        n_alphas: usize,
    }

    pub(super) fn check(&self) -> Result<()> {
        let (ratio, count) = (self.l1_ratio, self.len());
        ensure!((0.0..=1.0).contains(&ratio), "l1_ratio", "must be from 0 to 1, got {ratio}");
        ensure!(
            (1..=MOST_ALPHAS).contains(&count),
            if self.is_given() { "alphas" } else { "n_alphas" },
            "must give from 1 to {MOST_ALPHAS} alphas, got {count}"
        );
        self.alphas.iter().flatten().try_for_each(|&alpha| non_negative("alphas", alpha))
    }

    pub(super) fn is_given(&self) -> bool {
        self.alphas.is_some()
    }

    pub(super) fn len(&self) -> usize {
        self.alphas.as_ref().map_or(self.n_alphas, Vec::len)
    }

    /// At an alpha of one.
    pub(super) fn penalty(&self) -> Penalty {
        Penalty { l1: self.l1_ratio, l2: 1.0 - self.l1_ratio }
    }

    /// The alphas, falling, for a descent that has not begun.
    pub(super) fn alphas_for(&self, descent: &Descent) -> Vec<f64> {
        if let Some(mut alphas) = self.alphas.clone() {
            alphas.sort_by(|a, b| b.total_cmp(a));
            return alphas;
        }
        let (data, mut entries) = (descent.data(), descent.entries().to_vec());
        entries.retain(|&entry| entry > 0.0);
        // If no column would ever enter, every alpha gives the same fit.
        let top = entries.iter().copied().reduce(f64::max).unwrap_or(1.0);
        let rows = (0..data.len()).filter(|&i| data.weight(i) > 0.0).count() as f64;
        let is_tall = rows.max(data.total_weight()) > data.x.ncols() as f64;
        let mut last = top * if is_tall { LAST_ALPHA.0 } else { LAST_ALPHA.1 };
        if is_tall && !entries.is_empty() && !data.x.parts().0.is_sparse() {
            last = last.min(BELOW_MEDIAN_ENTRY * median(&mut entries));
        }
        // Rounded up, so that its lasso strength is no less than `top`.
        let first = (top / self.l1_ratio.max(LEAST_L1_RATIO)).next_up();
        let steps = (self.n_alphas - 1).max(1) as f64;
        (0..self.n_alphas).map(|at| first * (last / first).powf(at as f64 / steps)).collect()
    }
}
