//! Newton's matrix H: the rows' curvature, the past's, the ridge and any damping.

use std::borrow::Cow;
use std::cell::OnceCell;

use super::objective::{Objective, Point};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::{Inverse, Root, Secants, Symmetric, moved, reciprocals};
use crate::sampling::sketch_noise;

/// Under a link that saturates, one coordinate's step may move a typical linear predictor by this
/// much, or by the coordinate's own share of it if that is more. The quadratic model means nothing
/// further out.
const TRUSTED_CHANGE: f64 = 4.0;

/// How the rows' part of a stored Hessian is summed, from the cheapest to the most accurate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Precision {
    Sampled,
    Exact,
    /// Every row, into a QR factor.
    Qr,
}

pub(crate) struct Hessian {
    /// The rows' part, if it is stored whole, and its QR factor if there is one.
    pub rows: Option<Symmetric>,
    root: Option<Root>,
    pub precision: Precision,
    /// The ridge and the damping. If no Hessian is stored, also the past's, which is then diagonal.
    pub added: Vec<f64>,
    pub diagonal: Vec<f64>,
    /// What the steps since have shown of the curvature.
    pub secants: Secants,
    factor: OnceCell<Option<Inverse>>,
}

impl Hessian {
    /// Takes whatever curvature the pass at `point` brought.
    pub(super) fn new(
        objective: &Objective,
        point: &mut Point,
        precision: Precision,
        control: &Control,
    ) -> Result<Self> {
        let rows = point.rows.hessian.take().or(point.rows.moments.pop());
        let diagonal = rows.as_ref().map_or(point.rows.diagonal.clone(), Symmetric::diagonal);
        let past = objective.past.map(|past| past.hessian.diagonal()).unwrap_or_default();
        let diagonal = if past.is_empty() { diagonal } else { moved(&diagonal, 1.0, &past) };
        let mut added = objective.penalty.l2.clone();
        if objective.model().family.saturates() {
            damp(objective, point, &diagonal, &mut added);
        }
        let (diagonal, root) = (moved(&diagonal, 1.0, &added), point.rows.roots.pop());
        if rows.is_none() && !past.is_empty() {
            added = moved(&added, 1.0, &past);
        }
        let (secants, factor) = Default::default();
        let hessian = Self { rows, root, precision, added, diagonal, secants, factor };
        // Only cross-tables take long enough to be interrupted, so any other factor can wait.
        if objective.model().is_crossed() {
            hessian.factor.set(hessian.factorise(objective, control)?).ok();
        }
        Ok(hessian)
    }

    /// Puts the objective's ridge in the place of the `old` one.
    pub(super) fn change_ridge(
        &mut self,
        objective: &Objective,
        point: &mut Point,
        old: &[f64],
        control: &Control,
    ) -> Result<()> {
        (point.rows.hessian, point.rows.roots) =
            (self.rows.take(), Vec::from_iter(self.root.take()));
        let secants = std::mem::take(&mut self.secants);
        *self = Self::new(objective, point, self.precision, control)?;
        if old == objective.penalty.l2 {
            self.secants = secants;
        }
        Ok(())
    }

    /// The rows' part plus the past's, if it is stored.
    pub(super) fn sum(&self, objective: &Objective) -> Option<Cow<'_, Symmetric>> {
        let mut sum = Cow::Borrowed(self.rows.as_ref()?);
        objective.past.iter().for_each(|past| sum.to_mut().add(1.0, &past.hessian));
        Some(sum)
    }

    fn factorise(&self, objective: &Objective, control: &Control) -> Result<Option<Inverse>> {
        let factorise = |sum: Cow<_>| {
            objective.model().factorise(&sum, self.root.as_ref(), &self.added, control)
        };
        self.sum(objective).map(factorise).transpose()
    }

    pub(crate) fn factor(&self, objective: &Objective) -> Option<&Inverse> {
        self.factor.get_or_init(|| self.factorise(objective, &Control::new(1)).ok()?).as_ref()
    }

    /// `count` vectors that estimate each row's leverage; see [`Inverse::sketch`]. With no stored
    /// Hessian they go by its diagonal.
    pub(crate) fn sketch(&self, objective: &Objective, count: usize, seed: u64) -> Vec<f64> {
        let mut noise = sketch_noise(count, seed);
        if let Some(factor) = self.factor(objective) {
            return factor.sketch(count, noise);
        }
        let variances = reciprocals(&self.diagonal);
        let cells =
            (0..count).flat_map(|k| variances.iter().enumerate().map(move |cell| (k, cell)));
        cells.map(|(k, (j, variance))| noise(j, k) * (variance / count as f64).sqrt()).collect()
    }
}

/// Raises the curvature of a coordinate whose own Newton step would pass [`TRUSTED_CHANGE`]. That
/// happens only where its rows' curvature has all but vanished while their score has not.
fn damp(objective: &Objective, point: &Point, diagonal: &[f64], added: &mut [f64]) {
    let scales = objective.setup.scales().cycle();
    for (j, scale) in scales.enumerate().take(diagonal.len()) {
        if scale * (point.gradient[j].abs() + objective.penalty.l1[j])
            <= TRUSTED_CHANGE * diagonal[j]
        {
            continue;
        }
        let breach = objective.penalty.violation(j, point.theta[j], point.gradient[j]).abs();
        let needed = scale * breach / (scale * point.theta[j].abs()).max(TRUSTED_CHANGE);
        added[j] = added[j].max(needed - diagonal[j]);
    }
}
