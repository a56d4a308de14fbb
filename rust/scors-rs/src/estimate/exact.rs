//! The exact fit of rows in memory.

use crate::control::Control;
use crate::design::Dataset;
use crate::error::{Result, non_negative};
use crate::model::{Penalty, Setup};
use crate::newton::{
    AllRows, Goal, Limits, Needs, Newton, Objective, Optimum, SAMPLING_RATE, Source, Start,
    choose_step, dual_ridge, dual_start, pays_for_warm_start, warm_start,
};

/// An extreme column is scaled by at most 2^±this, so that the factor's square is finite.
pub(super) const MAX_EXPONENT: f64 = 480.0;

/// Newton's method on every row, from the raw parameters `x0` or else from a warm start.
pub(super) fn optimum(
    setup: &Setup,
    (data, source): (&Dataset, &AllRows),
    penalty: Penalty,
    x0: Option<Vec<f64>>,
    limits: Limits,
    control: &Control,
) -> Result<Optimum> {
    non_negative("tol", limits.tol.unwrap_or_default())?;
    let goal = Goal::exact(limits.tol, setup.model.dim(), data.len() as f64);
    let from = x0.map(|x0| (x0, 0.0));
    newton(setup, (data, source), penalty, from, (goal, limits.seed), control)?
        .finish(limits, control)
}

/// The method before its first step. It begins `from` raw parameters, if given those and the
/// [`Start::reference`].
pub(super) fn newton<'a>(
    setup: &'a Setup,
    (data, source): (&'a Dataset, &'a AllRows),
    penalty: Penalty,
    from: Option<(Vec<f64>, f64)>,
    (goal, seed): (Goal, u64),
    control: &Control,
) -> Result<Newton<'a>> {
    let (model, regulariser) = (&setup.model, setup.regulariser(penalty, data.total_weight()));
    let step = choose_step(model, &regulariser, Some(data))?;
    let mut start = Start::cold(setup, seed);
    if let Some((mut theta, reference)) = from {
        model.standardisation.to_standardised(&mut theta);
        setup
            .fixed(penalty)
            .into_iter()
            .for_each(|j| theta[j..].iter_mut().step_by(model.width()).for_each(|x| *x = 0.0));
        model.centre_classes(&mut theta, if regulariser.has_kinks() { 0 } else { model.width() });
        (start.theta, start.reference) = (theta, reference);
    } else if step.needs() == Needs::Hessian && pays_for_warm_start(setup, data) {
        start = control.nested(control.threads(), |control| {
            warm_start(setup, data, penalty, (seed, SAMPLING_RATE), control)
        })?;
        start.hessian = start.hessian.filter(|_| goal != Goal::Rounding);
    } else if let Some(ridge) =
        (step.needs() != Needs::Hessian).then(|| dual_ridge(setup, data, &regulariser)).flatten()
    {
        start = dual_start(setup, data, (ridge, goal), start, control)?;
    } else {
        start.theta = setup.balanced_parameters(data)?;
    }
    let objective = Objective { setup, source, past: None, penalty: regulariser };
    Newton::new(objective, step, start, goal, control)
}

/// Newton's method for a family without a range or a free shape, from any raw parameters given.
pub(super) type Solve<'a> = &'a (dyn Fn(&Setup, Option<Vec<f64>>) -> Result<Optimum> + 'a);

/// The exact fit of any family, as one or several runs of Newton's method on the same rows.
pub(super) struct Fitting<'a> {
    pub solve: Solve<'a>,
    pub source: &'a dyn Source,
    /// Some or all of the source's rows.
    pub sample: &'a Dataset<'a>,
    pub control: &'a Control<'a>,
}

impl Fitting<'_> {
    /// It leaves any estimate of the family's own parameter in `setup`.
    pub(super) fn optimum(&self, setup: &mut Setup, x0: Option<Vec<f64>>) -> Result<Optimum> {
        match setup.model.family.has_free_shape() {
            true => self.with_free_shape(setup, x0),
            false => self.at_shape(setup, x0),
        }
    }

    pub(super) fn at_shape(&self, setup: &Setup, x0: Option<Vec<f64>>) -> Result<Optimum> {
        match setup.model.family.facts().range {
            Some(range) => self.within(range, setup, x0),
            None => (self.solve)(setup, x0),
        }
    }
}
