//! When Newton's method is done, and the two cases in which a small gap misleads.

use super::{Newton, Step};
use crate::fitting::setup::Setup;
use crate::linalg::moved;
use crate::objectives::glm::{Design, Query, Totals};
use crate::{Control, Family, Result, Status, Warning};

const DEFAULT_TOL: f64 = 1e-10;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Goal {
    /// A gap of `tol` times the objective, or of 1e5·`tol` noise floors if that is less.
    Tolerance(f64),
    /// Exact steps, down to rounding error.
    Rounding,
    /// A point from which one step, of at most this gap, may be taken unchecked.
    Rough(f64),
    /// The same, but not stuck behind an extreme value either.
    Settled(f64),
}

impl Goal {
    /// Near enough for one block's step: the margins move by about a tenth of their scale.
    /// `totals` are those of some rows, and `weight` is that of all.
    pub(crate) fn rough(setup: &Setup, totals: &Totals, weight: f64) -> Self {
        let curvature = totals.curvature / totals.weight * weight;
        Self::Rough(0.01 * curvature * setup.margin_scale().powi(2))
    }

    pub(crate) fn exact(tol: Option<f64>, design: &Design, rows: f64) -> Self {
        match tol {
            None if rows * (design.dim() as f64).powi(2) <= 1e7 => Self::Rounding,
            tol => Self::Tolerance(tol.unwrap_or(DEFAULT_TOL)),
        }
    }

    fn tolerance(self) -> f64 {
        match self {
            Self::Tolerance(tol) => tol,
            Self::Rounding => 1e-16,
            Self::Rough(_) | Self::Settled(_) => 0.0,
        }
    }

    pub(super) fn is_thorough(self) -> bool {
        matches!(self, Self::Rounding)
    }
}

impl Totals {
    /// The factor that turns the inverse Hessian into the estimate's covariance, roughly. The
    /// exact fit's own expected excess loss, one noise floor, is this times half the parameters.
    pub(crate) fn unit(&self, family: Family) -> f64 {
        let unit = match family.is_classifier() {
            true => self.weight_squares / self.weight,
            false => self.slope_squares / self.curvature,
        };
        if unit.is_finite() { unit } else { 1.0 }
    }
}

impl Newton<'_> {
    fn diagonal(&self, j: usize) -> f64 {
        match &self.hessian {
            Some(hessian) => hessian.whole.get(j, j),
            None => self.point.rows.diagonal[j] + self.problem.penalty.l2[j],
        }
    }

    fn noise_floor(&self) -> f64 {
        0.5 * self.point.theta.len() as f64 * self.totals().unit(self.family())
    }

    /// The gap at which an exact fit stops.
    pub(super) fn wanted_gap(&self) -> f64 {
        self.goal.tolerance() * self.point.value.abs().min(1e5 * self.noise_floor())
    }

    pub(super) fn is_close(&self, step: &Step) -> bool {
        let (gap, family, totals) = (step.gap, self.family(), self.totals());
        let linked = !family.has_identity_link();
        let theta = self.point.theta.iter().enumerate();
        let size: f64 = theta.map(|(j, x)| self.diagonal(j) * x * x).sum();
        if gap <= 1e-30 * (size + if linked { totals.curvature } else { 0.0 }) {
            return true;
        }
        if !step.complete {
            return false;
        }
        if let Goal::Rough(allowed) | Goal::Settled(allowed) = self.goal {
            return self.problem.rows == 0.0
                || family == Family::Gaussian
                || gap <= allowed && !(linked && self.problem.setup.reach(&step.delta) > 0.5);
        }
        let (tol, floor, goal) = (self.goal.tolerance(), self.noise_floor(), self.wanted_gap());
        // The last step is taken unchecked, and shrinks the gap about as the one before it did.
        let predictable = matches!(self.goal, Goal::Tolerance(_))
            && self.last_gap.is_finite()
            && !matches!(family, Family::Huber { .. });
        let shrink = if predictable { (4.0 * gap / self.last_gap).clamp(0.003, 1.0) } else { 1.0 };
        if gap * shrink <= goal {
            return true;
        }
        // No more progress: rounding has been reached, or the optimum is at infinity.
        let sharp = self.has_exact_hessian() && self.schedule.is_fresh();
        let enough = if sharp { tol.max(DEFAULT_TOL) } else { tol } * self.reference;
        match family {
            Family::Huber { .. } => gap <= enough.min(1e-7 * floor) && gap > 0.5 * self.last_gap,
            _ => gap <= enough && gap > 0.1 * self.last_gap,
        }
    }

    pub(super) fn conclude(&mut self, step: Step, control: &Control) -> Result<Option<Status>> {
        let linked = !self.family().has_identity_link();
        if matches!(self.goal, Goal::Settled(_))
            && linked
            && self.escape(&step, (30.0, 1.0 / 30.0), control)?
        {
            return Ok(None);
        }
        if matches!(self.goal, Goal::Tolerance(_) | Goal::Rounding) {
            // A sample that is singular may only have missed some rows.
            let singular =
                |newton: &Self| newton.factor().is_some_and(|f| f.rank() < step.delta.len());
            if !self.has_exact_hessian() && !self.problem.penalty.has_lasso() && singular(self) {
                return self.sharpen(control).map(|_| None);
            }
            if linked {
                // Wide data is mostly sparse, where a column has far less curvature to dominate.
                let dominance = if self.hessian.is_some() { 1e4 } else { 1e2 };
                if self.escape(&step, (dominance, 1e-4), control)? {
                    return Ok(None);
                }
                self.find_runaway(&step, control)?;
            }
        }
        if self.runaway.is_empty() && step.gap > 0.0 {
            self.answer = moved(&self.point.theta, 1.0, &step.delta);
        }
        Ok(Some(Status::Converged))
    }

    /// A row with an extreme value can hold nearly all of a column's curvature though it is fitted
    /// almost perfectly. Newton's steps then only nudge that row, and the gap looks small. This
    /// tries a step of `reach`, tiny for the other rows, and so leaves the extreme one far behind. It
    /// looks at columns with `dominance` times the curvature that their spread suggests.
    fn escape(
        &mut self,
        step: &Step,
        (dominance, reach): (f64, f64),
        control: &Control,
    ) -> Result<bool> {
        let typical = self.totals().curvature;
        for j in (0..step.delta.len()).filter(|&j| step.delta[j] != 0.0) {
            let scale = self.problem.setup.scale(j);
            let curvature = self.diagonal(j) - self.problem.penalty.l2[j];
            if curvature < dominance * typical * scale * scale
                || self.probed.contains(&j)
                || self.probed.len() >= 50
            {
                continue;
            }
            self.probed.push(j);
            let mut theta = self.point.theta.clone();
            theta[j] += reach.copysign(step.delta[j]) / scale;
            let trial = self.evaluate(theta, false, control)?;
            if trial.value < self.point.value {
                (self.point, self.last_gap) = (trial, f64::INFINITY);
                return self.refresh(control).map(|()| true);
            }
        }
        Ok(false)
    }

    /// Under separation the gap vanishes while each step still moves, by about one unit, the
    /// margins of the rows that have any curvature along it.
    fn find_runaway(&mut self, step: &Step, control: &Control) -> Result<()> {
        let (setup, penalty) = (self.problem.setup, &self.problem.penalty);
        let free = |&j: &usize| penalty.l1[j] == 0.0 && penalty.l2[j] == 0.0;
        let moving = (0..step.delta.len()).filter(|&j| step.delta[j].abs() * setup.scale(j) > 0.01);
        let moving: Vec<usize> = moving.collect();
        if moving.is_empty() || !moving.iter().all(free) {
            return Ok(());
        }
        let query = Query { direction: step.delta.clone(), ..self.query(&self.point.theta) };
        let [second, fourth] = (self.problem.source)(&query, control)?.movement;
        let nearly_flat = second <= 1e-6 * self.reference;
        // The normal tail is thinner, so probit's steps are shorter.
        let least = if self.family() == Family::Probit { 0.003 } else { 0.05 };
        if fourth > least * second && nearly_flat {
            self.runaway = moving;
        }
        Ok(())
    }

    /// What a finished fit has to say of its data.
    pub(crate) fn findings(&self) -> Vec<Warning> {
        if !self.runaway.is_empty() {
            return vec![Warning::Separated];
        }
        let (frame, penalty) = (&self.problem.setup.design.frame, &self.problem.penalty);
        let unpenalised = penalty.l2.iter().all(|&l2| l2 == 0.0);
        let free = match &self.hessian {
            _ if penalty.has_lasso() => vec![],
            Some(hessian) => hessian.factor(&self.problem.setup.design).undetermined(),
            None if unpenalised && self.problem.rows < frame.width() as f64 => {
                (0..frame.width()).collect()
            }
            None => vec![],
        };
        frame.columns_of(&free).map(|columns| Warning::Collinear { columns }).into_iter().collect()
    }
}
