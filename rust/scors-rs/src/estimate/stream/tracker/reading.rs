//! A stream's answer at any point, with its covariance and its warnings.

use super::{Tracker, measuring, sampling_rate};
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::estimate::{Estimator, Fit};
use crate::inference::Moments;
use crate::model::{Curvature, Penalty, Query, Rows, summarise};
use crate::warning::Warning;

impl Tracker {
    /// The minimum, without the working ridge, of `past` and the held and `pending` rows.
    pub(in crate::estimate::stream) fn read(
        &self,
        settings: &Estimator,
        pending: &Dataset,
        control: &Control,
    ) -> Result<Fit> {
        let (model, mut rows) = (&self.setup.model, self.held.clone());
        rows.extend(pending, 0..pending.len())?;
        let rows = rows.view()?;
        let (optimum, broken) =
            self.newton(settings, (&self.past, &rows), true, control, |mut newton| {
                let solution = newton.solve(settings.limits(), control)?;
                let floor =
                    0.5 * self.theta.len() as f64 * newton.point().totals.dispersion(model.family);
                let rate = self.samples_hessian().then_some(sampling_rate(settings));
                let harm = self.audit.harm(model, &newton, rate, self.smoothing(), floor)?;
                Ok((newton.into_optimum(solution), harm > 0.5 * floor))
            })?;
        let mut moments = None;
        if let Some(kind) = settings.covariance {
            let query = Query {
                curvature: Curvature::Full,
                smoothing: self.smoothing(),
                ..measuring(settings, &optimum.theta)
            };
            let summary = summarise(model, &rows, Rows::all(&rows), &query, control)?;
            let (mut all, mut second) = (self.past.clone(), self.moment.clone());
            all.absorb(&optimum.theta, &summary);
            second.iter_mut().zip(&summary.moments).for_each(|(sum, part)| sum.add(1.0, part));
            moments = Some(Moments::streamed(
                kind,
                model.family,
                (all.hessian, second),
                all.gradient,
                all.totals,
            ));
        }
        let mut fit = settings.report(&self.setup, &optimum, moments.as_ref(), control)?;
        // Separated rows leave a deviance that does not grow with their number.
        let (totals, unpenalised) = (self.past.totals, settings.penalty == Penalty::default());
        let bounded = self.theta.len() as f64
            * self.setup.dispersion(&totals)
            * (self.rows as f64).ln()
            * 3.0;
        let separated = model.family.is_classifier()
            && unpenalised
            && optimum.point.value < bounded.min(0.02 * self.null_rate * totals.weight);
        if (broken || separated) && !fit.warnings.contains(&Warning::Separated) {
            fit.warnings.push(if separated { Warning::Separated } else { Warning::Order });
        }
        Ok(fit)
    }
}
