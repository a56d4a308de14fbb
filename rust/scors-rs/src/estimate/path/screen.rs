//! Which numeric columns a lasso needs, judged by the gradient over all of them.
//!
//! A column's entry is the lasso strength below which its slope would leave zero, were the others
//! to stay as they are. A slope of zero meets the KKT conditions if its entry is at most the
//! strength.

use crate::control::Control;
use crate::design::Dataset;
use crate::error::{Error, Result, first_where};
use crate::kernels::dispatch;
use crate::model::ColumnTerms;
use crate::parallel;

/// Gradients move between two checks, so a column is taken if its entry is this share of the
/// strength.
const NEAR_ENTRY: f64 = 0.9;
/// A set grows by no more than its own size, or this many columns if that is more.
const LEAST_GROWTH: usize = 20;
/// A set of more than this share of the columns saves too little to pay for its copy and its
/// checks.
const LARGEST_SHARE: f64 = 0.5;
/// A matrix of up to this many rows gives threads too little to share, so they share the points.
const FEW_ROWS: usize = 256;
const POINTS_A_TASK: usize = 4;

pub(super) struct Screen {
    /// For each column of `X`, what turns a gradient into an entry if the slope would rise, and if
    /// it would fall. It is zero where a bound is in the way, or there is no penalty.
    rates: Vec<(f64, f64)>,
    /// The numeric columns that no penalty brings to zero.
    always: Vec<usize>,
    numeric: usize,
}

impl Screen {
    /// `deviations` are empty unless the penalty is standardised.
    pub(super) fn new(data: &Dataset, terms: &ColumnTerms, deviations: &[f64]) -> Self {
        let (map, weight) = (data.x.raw_map(false), data.total_weight());
        let mut rates = vec![(0.0, 0.0); map.columns];
        for (variable, column, _) in map.slopes().filter(|&(v, ..)| terms.factor(v) > 0.0) {
            let ((lower, upper), slope) = (terms.bounds(variable), terms.nearest_zero(variable));
            let rate =
                (weight * terms.factor(variable) * deviations.get(column).unwrap_or(&1.0)).recip();
            let unless = |is_blocked: bool| if is_blocked { 0.0 } else { rate };
            rates[column] = (unless(slope >= upper), unless(slope <= lower));
        }
        let is_kept = |&j: &usize| terms.factor(j) == 0.0 || terms.nearest_zero(j) != 0.0;
        Self { rates, always: (0..map.numeric()).filter(is_kept).collect(), numeric: map.numeric() }
    }

    /// Every column's entry at each point, from one pass. Each point has `outputs` of the `scores`.
    pub(super) fn entries(
        &self,
        data: &Dataset,
        (scores, outputs): (&[Vec<f64>], usize),
        control: &Control,
    ) -> Result<Vec<Vec<f64>>> {
        let each = if data.len() <= FEW_ROWS { POINTS_A_TASK * outputs } else { scores.len() };
        if scores.len() > each {
            let (groups, mut all) = (Vec::from_iter(scores.chunks(each)), Vec::new());
            let work =
                |at: usize, control: &Control| self.entries(data, (groups[at], outputs), control);
            parallel::for_each_ordered(groups.len(), control, work, |part| all.extend(part))?;
            return Ok(all);
        }
        let gradients = data.x.column_sums(&data.x.raw_map(false), scores, false, control)?;
        if first_where(&gradients, |g| !g.is_finite()).is_some() {
            data.x.check_finite("X", control)?;
            return Err(Error::overflow());
        }
        let larger = |a: f64, b: f64| if a > b { a } else { b };
        let of_point = |gradients: &[f64]| {
            let mut entries = vec![0.0; self.rates.len()];
            dispatch!(|_simd| for gradient in gradients.chunks_exact(entries.len()) {
                for ((entry, g), (rise, fall)) in entries.iter_mut().zip(gradient).zip(&self.rates)
                {
                    *entry = larger(larger(-g * rise, g * fall), *entry);
                }
            });
            entries
        };
        Ok(gradients.chunks_exact(outputs * self.rates.len()).map(of_point).collect())
    }

    /// Whether the numeric columns outside `set` are rightly left at zero under this `strength`.
    pub(super) fn is_enough(&self, set: &[usize], entries: &[f64], strength: f64) -> bool {
        let breaches = |entry: &&f64| **entry > strength;
        entries[..self.numeric].iter().filter(breaches).count()
            == set.iter().map(|&j| &entries[j]).filter(breaches).count()
    }

    /// `kept`, which is in order, and the columns most likely to enter by the time the lasso's
    /// strength is down to `strength`.
    pub(super) fn choose(
        &self,
        mut kept: Vec<usize>,
        entries: &[f64],
        strength: f64,
    ) -> Vec<usize> {
        let is_near =
            |j: &usize| entries[*j] > NEAR_ENTRY * strength && kept.binary_search(j).is_err();
        let (mut near, room) =
            ((0..self.numeric).filter(is_near).collect::<Vec<_>>(), kept.len().max(LEAST_GROWTH));
        if near.len() > room {
            near.select_nth_unstable_by(room, |&a, &b| entries[b].total_cmp(&entries[a]));
            near.truncate(room);
        }
        kept.extend(near);
        self.completed(kept)
    }

    /// `set` in order, with the columns that are always needed; or every column, if it has too
    /// many.
    pub(super) fn completed(&self, mut set: Vec<usize>) -> Vec<usize> {
        set.extend(&self.always);
        // A model needs some column.
        set.extend(set.is_empty().then_some(0));
        set.sort_unstable();
        set.dedup();
        if set.len() as f64 > LARGEST_SHARE * self.numeric as f64 { self.all() } else { set }
    }

    pub(super) fn all(&self) -> Vec<usize> {
        (0..self.numeric).collect()
    }

    pub(super) fn is_all(&self, set: &[usize]) -> bool {
        set.len() == self.numeric
    }
}
