//! The fit under a link whose range can be left, such as the identity for a positive mean.
//!
//! The loss is infinite outside the range, so a line search that starts inside stays there. Since
//! Newton's method can jam against an edge, it follows a barrier that fades.

use std::borrow::Cow;

use super::exact::{self, Fitting};
use crate::design::Dataset;
use crate::error::{Error, Result};
use crate::linalg::moved;
use crate::model::{Barrier, Family, Penalty, Query, Setup};
use crate::newton::{AllRows, Limits, Optimum};
use crate::optim::Status;
use crate::warning::Warning;

/// The barrier's strengths, over a row's mean loss at the start. The last is the distance from an
/// edge at which a fit stops; a nearer one would cost the Hessian all its digits.
const STRENGTHS: [f64; 4] = [1e-2, 1e-4, 1e-6, 1e-8];
/// The multiples of a typical linear predictor by which a start is moved inwards, in turn.
const SHIFTS: [f64; 5] = [0.0, 1.0, 10.0, 1e3, 1e6];

impl Fitting<'_> {
    /// The optimum among the parameters that give every row a linear predictor within `range`.
    pub(super) fn within(
        &self,
        range: (f64, f64),
        setup: &Setup,
        x0: Option<Vec<f64>>,
    ) -> Result<Optimum> {
        let (sample, link) = (self.sample, setup.model.family.facts().link);
        let mean = (0..sample.len()).map(|i| sample.weight(i) * sample.y[i]).sum::<f64>()
            / sample.total_weight();
        let typical = link.start(mean, |mean| mean);
        // Responses that are all at an edge give no scale.
        let typical = match range.0 < typical && typical < range.1 {
            true => typical,
            false => 0.5 * (range.0.max(-1.0) + range.1.min(1.0)),
        };
        let (mut theta, loss) = self.start_inside(range, typical, setup, x0)?;
        let (mut setup, mut iterations) = (setup.clone(), 0);
        let mut solve = |barrier: Option<Barrier>, from: &[f64]| {
            setup.model.family = setup.model.family.with_barrier(barrier);
            let mut optimum = (self.solve)(&setup, Some(raw(&setup, from)))?;
            iterations += optimum.solution.n_iter;
            optimum.solution.n_iter = iterations;
            // The last step was not checked.
            let is_outside = self.mean_loss(&setup, &optimum.theta)?.is_none();
            if is_outside {
                optimum.theta.clone_from(&optimum.point.theta);
                optimum.solution.x = raw(&setup, &optimum.theta).into();
            }
            // A row that is bound for an edge has come at least ten times nearer to it.
            let beyond = moved(&optimum.theta, 1.0, &moved(&optimum.theta, -1.0, from));
            let nears_edge = barrier.is_some() && self.mean_loss(&setup, &beyond)?.is_none();
            Ok::<_, Error>((optimum, is_outside || nears_edge))
        };
        let width = (typical - range.0).min(range.1 - typical);
        let scale = if loss > 0.0 { loss } else { 1.0 };
        for (stage, strength) in STRENGTHS.into_iter().enumerate() {
            let barrier = Barrier { strength: strength * scale, width };
            let (mut optimum, nears_edge) = solve(Some(barrier), &theta)?;
            if nears_edge && stage + 1 == STRENGTHS.len() {
                let warnings = &mut optimum.solution.warnings;
                warnings.retain(|warning| !matches!(warning, Warning::IllConditioned { .. }));
                warnings.push(Warning::OnEdge);
                return Ok(optimum);
            }
            theta = optimum.theta;
            if !nears_edge && stage > 0 {
                break;
            }
        }
        let (mut optimum, is_outside) = solve(None, &theta)?;
        let is_on_edge = is_outside || optimum.solution.status == Status::Stalled;
        optimum.solution.warnings.extend(is_on_edge.then_some(Warning::OnEdge));
        Ok(optimum)
    }

    /// The mean loss at `theta`, unless some row is outside the range.
    fn mean_loss(&self, setup: &Setup, theta: &[f64]) -> Result<Option<f64>> {
        let totals = self.source.pass(&setup.model, &Query::at(theta), self.control)?.totals;
        Ok(Some(totals.deviance / totals.weight).filter(|loss| loss.is_finite()))
    }

    /// Parameters inside the range, and their mean loss. Failing `x0`, they give every row about
    /// the same linear predictor apart from its offset.
    fn start_inside(
        &self,
        (low, high): (f64, f64),
        typical: f64,
        setup: &Setup,
        x0: Option<Vec<f64>>,
    ) -> Result<(Vec<f64>, f64)> {
        if let Some(mut theta) = x0 {
            setup.model.standardisation.to_standardised(&mut theta);
            if let Some(loss) = self.mean_loss(setup, &theta)? {
                return Ok((theta, loss));
            }
        }
        let (sample, ones) = (self.sample, self.ones(setup)?);
        let offsets = (0..sample.len()).filter(|&i| sample.weight(i) > 0.0);
        let offsets = offsets.map(|i| sample.offset_at(i, 0, 1));
        let (least, greatest) =
            offsets.fold((f64::MAX, f64::MIN), |(a, b), x| (a.min(x), b.max(x)));
        let constants = match (low.is_finite(), high.is_finite()) {
            (true, true) => vec![typical - least, 0.5 * (low - least + high - greatest)],
            (true, false) => SHIFTS.map(|shift| typical * (1.0 + shift) - least).to_vec(),
            (false, _) => SHIFTS.map(|shift| typical - shift - greatest).to_vec(),
        };
        for constant in constants {
            let theta: Vec<f64> = ones.iter().map(|x| x * constant).collect();
            if let Some(loss) = self.mean_loss(setup, &theta)? {
                return Ok((theta, loss));
            }
        }
        let facts = setup.model.family.facts();
        Err(Error::invalid(
            "link",
            format!(
                "is {}, and no start was found that gives every row a mean in the {} family's \
                 range; fit an intercept, check the offset, or use the default link",
                facts.link.name(),
                facts.name
            ),
        ))
    }

    /// The parameters whose linear predictors are nearest to one in every row.
    fn ones(&self, setup: &Setup) -> Result<Vec<f64>> {
        let map = &setup.model.standardisation;
        let mut setup = Setup { null: vec![1.0], terms: Default::default(), ..setup.clone() };
        if map.intercept || map.carrier().is_some() {
            return Ok(setup.null_parameters());
        }
        (setup.model.family, setup.null) = (Family::Gaussian, vec![0.0]);
        let y = Cow::Owned(vec![1.0; self.sample.len()]);
        let data = &Dataset { y, offset: None, ..self.sample.clone() };
        let (rows, limits) = ((data, &AllRows::new(data)), Limits::default());
        Ok(exact::optimum(&setup, rows, Penalty::default(), None, limits, self.control)?.theta)
    }
}

fn raw(setup: &Setup, theta: &[f64]) -> Vec<f64> {
    let mut theta = theta.to_vec();
    setup.model.standardisation.to_raw(&mut theta);
    theta
}
