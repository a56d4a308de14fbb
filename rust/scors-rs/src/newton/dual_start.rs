//! The start of a ridge on sparse rows that are far fewer than the columns: dual coordinate ascent.
//!
//! At the optimum θ = −Σ αᵢxᵢ/λ, where αᵢ is row i's weighted score. Each row in turn sets its αᵢ
//! to meet that condition, for the quadratic that its loss had at the start of the epoch. An epoch
//! then costs the stored values and nothing for each column (Shalev-Shwartz and Zhang, "Stochastic
//! dual coordinate ascent methods for regularized loss minimization", 2013).
//!
//! A free intercept asks that Σ αᵢ = 0. It is found by the method of multipliers: it has a ridge
//! about a centre, which moves to it after each epoch.

use rand::seq::SliceRandom;

use super::start::Start;
use super::stopping::Goal;
use crate::control::Control;
use crate::design::{Dataset, Row, Tile};
use crate::error::Result;
use crate::kernels::vector::{inner, total};
use crate::kernels::{dispatch, prefetch};
use crate::model::{Losses, Regulariser, Setup};
use crate::sampling::{Purpose, generator};

/// With fewer columns than this for each row, conjugate gradients on two threads are as fast.
const COLUMNS_A_ROW: usize = 2;
/// The intercept's ridge is that of a column whose square is this share of a mean row's. A larger
/// one ties the rows together, and a smaller one slows the intercept.
const INTERCEPT_SQUARE: f64 = 0.2;
/// Rows are fetched from memory this many visits before their own.
const LOOKAHEAD: usize = 2;
/// Stored values that are copied at a time, and among whose rows the order is random: 50 MB.
const BLOCK_CELLS: usize = 1 << 22;
/// It aims at this share of the fit's tolerance, so that Newton's method has only to certify it.
const OVERSHOOT: f64 = 0.1;
/// Newton's method takes over after the first number of epochs, or once the second number have
/// left more than the third share of the gap. Conjugate gradients are faster from there.
const EPOCHS: (usize, usize, f64) = (100, 5, 0.3);
/// Under a link that saturates, a quadratic means little further than this from its centre.
const TRUSTED_CHANGE: f64 = 1.5;

/// The ridge λ, if [`dual_start`] suits these rows and this penalty.
pub(crate) fn dual_ridge(setup: &Setup, data: &Dataset, penalty: &Regulariser) -> Option<f64> {
    let (model, facts) = (&setup.model, setup.model.family.facts());
    let is_smooth = facts.is_convex && facts.kink.is_none() && facts.range.is_none();
    let is_wide = data.x.parts().0.is_sparse() && COLUMNS_A_ROW * data.len() < model.width();
    let [ridge, others @ ..] = &penalty.l2[model.standardisation.first()..] else { return None };
    let is_even = *ridge > 0.0 && others.iter().all(|other| other == ridge) && !penalty.has_kinks();
    (is_smooth && is_wide && is_even && model.family.outputs() == 1).then_some(*ridge)
}

/// The parameters, each row's dual variable, and its quadratic.
struct Ascent<'a> {
    data: &'a Dataset<'a>,
    theta: Vec<f64>,
    ridge: f64,
    /// The square of the intercept's column, less the one that a row stores; 0 without an
    /// intercept.
    excess: f64,
    duals: Vec<f64>,
    centres: Vec<f64>,
    losses: Losses,
    trusted_change: f64,
}

impl Ascent<'_> {
    /// Visits the rows of `tile`, which begin at row `from`, and returns about the gap that they
    /// had. `order` has each one's place in the tile, and the square of its length.
    fn sweep(&mut self, (tile, from): (&Tile, usize), order: &[(usize, f64)]) -> f64 {
        let (compliance, excess, trusted) = (self.ridge.recip(), self.excess, self.trusted_change);
        let (Self { data, theta, duals, centres, losses, .. }, mut gap) = (self, 0.0);
        dispatch!(|simd| for (visit, &(at, square)) in order.iter().enumerate() {
            if let Some(Row::Sparse(indices, values)) =
                order.get(visit + LOOKAHEAD).map(|&(next, _)| tile.row(next))
            {
                prefetch(indices);
                prefetch(values);
            }
            let (i, row, gain) = (from + at, tile.row(at), (square + excess) * compliance);
            let change = row.dot(simd, theta) + data.offset_at(i, 0, 1) - centres[i];
            let curvature = data.weight(i) * losses.curvature[i];
            let residual = data.weight(i) * losses.score[i] + curvature * change - duals[i];
            let step = residual / (1.0 + gain * curvature);
            row.add_to(simd, -step * compliance, theta);
            theta[0] -= excess * step * compliance;
            duals[i] += step;
            centres[i] += (change - gain * step).clamp(-trusted, trusted);
            gap += 0.5 * gain * step * residual;
        });
        gap
    }
}

/// Goes on from the null model, which `start` holds.
pub(crate) fn dual_start(
    setup: &Setup,
    data: &Dataset,
    (ridge, goal): (f64, Goal),
    start: Start,
    control: &Control,
) -> Result<Start> {
    let (family, map, n) = (setup.model.family, &setup.model.standardisation, data.len());
    let mut ascent = Ascent {
        data,
        theta: start.theta,
        ridge,
        excess: 0.0,
        duals: vec![0.0; n],
        centres: (0..n).map(|i| setup.null[0] + data.offset_at(i, 0, 1)).collect(),
        losses: Losses::default(),
        trusted_change: if family.saturates() { TRUSTED_CHANGE } else { f64::INFINITY },
    };
    let (mut tile, mut random) = (Tile::new(&data.x, map), generator(start.seed, Purpose::Rows));
    let block = BLOCK_CELLS.div_ceil(data.x.row_length() + 1);
    let (mut order, mut gaps, mut deviances) = (Vec::new(), Vec::new(), Vec::new());
    for epoch in 0..EPOCHS.0 {
        family.evaluate(&ascent.centres, &data.y, &mut ascent.losses);
        let counted = (0..n).filter(|&i| data.weight(i) > 0.0);
        deviances.push(counted.map(|i| data.weight(i) * ascent.losses.deviance[i]).sum::<f64>());
        let mut gap = 0.0;
        for from in (0..n).step_by(block) {
            if epoch == 0 || block < n {
                tile.load_range(&data.x, map, from..n.min(from + block))?;
                let rows = (0..tile.len()).filter(|at| data.weight(from + at) > 0.0);
                let square = |values| inner(values, values);
                order = rows.map(|at| (at, square(tile.row(at).values()))).collect();
            }
            if map.intercept && epoch == 0 && from == 0 {
                let squares: f64 = order.iter().map(|(_, square)| square - 1.0).sum();
                ascent.excess = INTERCEPT_SQUARE * squares / order.len().max(1) as f64 - 1.0;
            }
            order.shuffle(&mut random);
            gap += ascent.sweep((&tile, from), &order);
            control.poll()?;
        }
        let left = gap * gap / gaps.last().unwrap_or(&gap);
        let is_slow = epoch >= EPOCHS.1 && gap > EPOCHS.2 * gaps[epoch - EPOCHS.1];
        if is_slow || !left.is_finite() || left <= OVERSHOOT * goal.tolerance() * deviances[epoch] {
            break;
        }
        gaps.push(gap);
        if map.intercept {
            ascent.theta[0] -= (1.0 + ascent.excess) * total(&ascent.duals) / ridge;
        }
    }
    // Newton's method goes back to the null model from any start above its reference.
    let reference = if deviances[0].is_finite() { deviances[0] } else { 0.0 };
    Ok(Start { theta: ascent.theta, reference, ..start })
}
