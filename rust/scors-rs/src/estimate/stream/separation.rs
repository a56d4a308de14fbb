//! A stream's answer where some coefficients may be on their way to infinity.
//!
//! The pools' quadratics would hide that, so the sample alone is asked. It may have lost the few
//! events of a level, so what it finds is checked against the pools.

use super::kept::Kept;
use super::sample::reweighted;
use super::solving::{Aim, Solved, Task};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::Estimator;
use crate::model::{Curvature, Penalty, Query, Rows, summarise};
use crate::newton::{Goal, Limits, Start};
use crate::sampling::mix;

/// Lifting the working ridge moves a typical linear predictor by less than this in a direction that
/// has the curvature of two events. The pools cannot tell one event from none.
const SEPARATED_CHANGE: f64 = 0.02;

impl Kept<'_> {
    /// The optimum, in which only the working ridge holds the separated parameters.
    pub(super) fn answer(&self, settings: &Estimator, control: &Control) -> Result<Solved> {
        let sketch_vectors = self.sums.sketch.len() / self.sums.theta.len();
        let solve = |separated: &[usize]| {
            let task = Task { settings, aim: Aim::Answer(separated), sketch_vectors };
            self.solve(task, self.start(mix(settings.seed, self.sample.len() as u64)), control)
        };
        let suspects = self.separated_in_sample(settings, control)?;
        let mut solved = solve(&suspects)?;
        let separated = self.held_by_ridge(&suspects, &solved, control)?;
        if separated != suspects {
            solved = solve(&separated)?;
        }
        solved.optimum.separated.extend(separated);
        Ok(solved)
    }

    fn separated_in_sample(&self, settings: &Estimator, control: &Control) -> Result<Vec<usize>> {
        let sums = self.sums;
        let is_free =
            settings.penalty == Penalty::default() || settings.terms.penalty_factor.contains(&0.0);
        if !(sums.may_be_separated && is_free && settings.family.saturates()) {
            return Ok(Vec::new());
        }
        let rows = reweighted(&self.data, self.full_weights());
        let past = sums.past.as_ref().map(|past| &past.quadratic);
        let problem = (&rows, past, sums.setup.regulariser(settings.penalty, self.total_weight()));
        let start = Start { theta: sums.theta.clone(), ..Start::cold(&sums.setup, settings.seed) };
        let goal = Goal::exact(None, sums.theta.len(), f64::INFINITY);
        let (optimum, ()) =
            self.newton(problem, (start, goal, Limits::default()), control, |_| Ok(()))?;
        Ok(optimum.separated)
    }

    /// Those of the `suspects` that would move far if their ridge were lifted. The pools still have
    /// the curvature of earlier estimates, so the step is taken with the sample's.
    fn held_by_ridge(
        &self,
        suspects: &[usize],
        solved: &Solved,
        control: &Control,
    ) -> Result<Vec<usize>> {
        if suspects.is_empty() || super::is_wide(self.model()) {
            return Ok(suspects.to_vec());
        }
        let (model, theta, ridge) = (self.model(), &solved.optimum.theta, &solved.penalty.l2);
        let rows = reweighted(&self.data, self.full_weights());
        let query = Query { curvature: Curvature::Full, ..Query::at(theta) };
        let sums = summarise(model, &rows, Rows::all(&rows), &query, control)?;
        let mut hessian = sums.hessian.unwrap_or_else(|| model.zero_hessian());
        self.sums.past.iter().for_each(|past| hessian.add(1.0, &past.quadratic.hessian));
        let mut pull = vec![0.0; theta.len()];
        suspects.iter().for_each(|&j| pull[j] = ridge[j] * theta[j]);
        let step = model.factorise(&hessian, None, ridge, control)?.solve(&pull, control)?;
        let scales: Vec<f64> = self.sums.setup.scales().collect();
        let moves = |&j: &usize| step[j].abs() * scales[j % scales.len()] > SEPARATED_CHANGE;
        Ok(suspects.iter().copied().filter(moves).collect())
    }
}
