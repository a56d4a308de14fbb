//! The model that a forgetting stream holds, in the coding that an exact fit would give it.

use std::ops::Range;

use ndarray::{Array2, ArrayView2};

use super::Forgetting;
use super::recursion::{Clock, rearranged};
use crate::control::Control;
use crate::design::Standardisation;
use crate::error::{Error, Result, ensure};
use crate::estimate::fit::finish_row;
use crate::estimate::{Fit, Scale};
use crate::inference::{Covariance, Estimate, Moments};
use crate::linalg::Symmetric;
use crate::model::{LinearModel, Setup, Summary, Totals};
use crate::warning::Warning;

impl Forgetting {
    /// The model as it is now. It does not change the stream.
    ///
    /// Its covariance is that of an exact fit in which a row of age k has its weight times λᵏ, and
    /// those weights are scaled to sum to the effective number of rows, (Σλᵏw)²/Σλ²ᵏw.
    pub fn fit(&self) -> Result<Fit> {
        let (setup, places) = self.layout()?;
        let (fit, theta) = self.estimate(&setup, &places)?;
        let Some(kind) = self.settings.covariance else { return Ok(fit) };
        let (mut moments, penalty) = (self.moments(kind, &places), self.settings.penalty);
        let ridge = setup.regulariser(penalty, moments.0.totals.weight).l2;
        // At the estimate, the rows' gradient balances the penalty's.
        moments.0.gradient = ridge.iter().zip(&theta).map(|(l2, theta)| -l2 * theta).collect();
        let (fixed, faded) = (setup.fixed(penalty), self.faded(&setup, &places));
        let unknown = resting_on(&setup.model, &faded, &fixed);
        let (model, theta, ridge, fixed) = (&setup.model, &theta[..], &ridge[..], &fixed[..]);
        let estimate = Estimate { model, theta, ridge, fixed, separated: &unknown };
        let mut errors = moments.errors(kind, estimate, &Control::new(1))?;
        if errors.covariance.iter().chain([&errors.dispersion]).any(|value| value.is_nan()) {
            return Err(Error::overflow());
        }
        if !faded.is_empty() {
            // Where only the intercept has faded, the recent responses are all at one extreme.
            let columns = setup.model.standardisation.columns_of(&faded);
            errors.warnings.retain(|warning| !matches!(warning, Warning::Collinear { .. }));
            errors
                .warnings
                .push(columns.map_or(Warning::Separated, |columns| Warning::Faded { columns }));
        }
        Ok(fit.with_errors(errors))
    }

    /// [`Forgetting::fit`] without the covariance, which takes O(d) and is enough to predict.
    pub fn coefficients(&self) -> Result<Fit> {
        let (setup, places) = self.layout()?;
        Ok(self.estimate(&setup, &places)?.0)
    }

    /// A short way to the predictions for a few numeric rows, on [`Scale::Response`]. Wherever that
    /// could be an error or not finite, it gives `None`, and [`Fit::predict`] knows what to do.
    #[doc(hidden)]
    pub fn predict_few(&self, x: ArrayView2<f64>) -> Option<Array2<f64>> {
        let (Self { settings, recursion, .. }, columns) = (self, self.prediction_columns());
        let (first, width) = (usize::from(settings.fit_intercept), recursion.width());
        let is_plain = self.factors.levels.is_empty() && x.ncols() + first == width;
        (is_plain && recursion.clock.count > 0.0).then_some(())?;
        let mut out = Vec::with_capacity(x.nrows() * columns);
        for row in x.rows() {
            let at = out.len();
            for theta in recursion.theta.chunks_exact(width) {
                let values = [1.0].iter().take(first).chain(row).zip(&recursion.scales.centre);
                out.push(values.zip(theta).map(|((x, centre), theta)| (x - centre) * theta).sum());
            }
            let both_classes = columns > out.len() - at;
            finish_row(settings.family, Scale::Response, both_classes, &mut out, at);
        }
        out.iter().all(|value| value.is_finite()).then_some(())?;
        Array2::from_shape_vec((x.nrows(), columns), out).ok()
    }

    /// The centred columns in the order of `X`, and each parameter's place in the recursion.
    fn layout(&self) -> Result<(Setup, Vec<Option<usize>>)> {
        let Self { settings, factors, recursion, .. } = self;
        let has_rows = recursion.clock.count > 0.0;
        ensure!(has_rows, "the stream", "has no row of positive weight yet; give it some");
        let (numeric, outputs) = (recursion.scales.numeric, settings.family.outputs());
        let mut map = Standardisation::identity(self.numeric_columns(), settings.fit_intercept);
        map.centre = recursion.scales.centre[map.first()..numeric].to_vec();
        map.scale = vec![1.0; map.columns];
        map.centred = (0..map.columns as u32).filter(|&j| map.centre[j as usize] != 0.0).collect();
        if !factors.levels.is_empty() {
            map = map.with_factors(&factors.levels, 0, |_| false);
        }
        let model = LinearModel { family: settings.family, standardisation: map };
        let (spread, response_spread, terms, deviations) = Default::default();
        let setup =
            Setup { model, spread, null: vec![0.0; outputs], response_spread, terms, deviations };
        Ok((setup, factors.places(numeric, recursion.width(), outputs)))
    }

    /// The fit, and its parameters for the centred columns.
    fn estimate(&self, setup: &Setup, places: &[Option<usize>]) -> Result<(Fit, Vec<f64>)> {
        let (model, fixed) = (&setup.model, setup.fixed(self.settings.penalty));
        let (map, known) = (&model.standardisation, &self.recursion.theta);
        let mut theta: Vec<f64> = places.iter().map(|at| at.map_or(0.0, |at| known[at])).collect();
        // The recursion keeps every level, so the bases are taken out here.
        for block in theta.chunks_exact_mut(model.width()) {
            for factor in &map.factors {
                let Some(&base) = fixed.iter().find(|j| factor.span().contains(j)) else {
                    continue;
                };
                let effect = block[base];
                block[factor.span()].iter_mut().for_each(|theta| *theta -= effect);
                block[carrier(map)].iter_mut().for_each(|theta| *theta += effect);
            }
        }
        model.centre_classes(&mut theta, model.width());
        let mut raw = theta.clone();
        map.to_raw(&mut raw);
        if !raw.iter().all(|value| value.is_finite()) {
            return Err(Error::overflow());
        }
        Ok((Fit::from_parameters(model, &raw).with_bases(model, &fixed), theta))
    }

    /// The parameters of one output about which the recent rows say almost nothing.
    fn faded(&self, setup: &Setup, places: &[Option<usize>]) -> Vec<usize> {
        let has_faded = |j| self.recursion.has_faded(&self.settings, j);
        (0..setup.model.width()).filter(|&j| places[j].is_some_and(has_faded)).collect()
    }

    fn moments(&self, kind: Covariance, places: &[Option<usize>]) -> Moments {
        let recursion = &self.recursion;
        let Clock { weight, weight_twice_decayed, curvature, pearson, .. } = recursion.clock;
        // Takes `growth` out of a sum, and scales its weights to the effective number of rows.
        let scale = weight / weight_twice_decayed;
        let scaled = |matrix: &Symmetric| {
            let mut sum = Symmetric::zeros(places.len());
            sum.add(scale, &rearranged(matrix, places));
            sum
        };
        let mut matrices: Vec<_> =
            [&recursion.hessian].into_iter().chain(&recursion.second).collect();
        if kind == Covariance::Model {
            matrices.drain(..matrices.len() - 1);
        }
        Moments(Summary {
            moments: matrices.into_iter().map(scaled).collect(),
            totals: Totals {
                weight: scale * weight,
                pearson: scale * pearson,
                ..Totals::default()
            },
            rows: scale * recursion.clock.count,
            windowed_curvature: scale * curvature,
            ..Summary::default()
        })
    }
}

/// The parameters of every output that rest on `faded` ones. A base level carries the rest of its
/// factor, and the intercept.
fn resting_on(model: &LinearModel, faded: &[usize], bases: &[usize]) -> Vec<usize> {
    let (map, mut block) = (&model.standardisation, faded.to_vec());
    for span in map.factors.iter().map(|factor| factor.span()) {
        if faded.iter().any(|j| span.contains(j) && bases.contains(j)) {
            block.extend(span.chain(carrier(map)));
        }
    }
    block.retain(|j| !bases.contains(j));
    let starts = (0..model.dim()).step_by(model.width());
    starts.flat_map(|start| block.iter().map(move |j| start + j)).collect()
}

/// What takes up the effect of a base level: the intercept, or else the first factor.
fn carrier(map: &Standardisation) -> Range<usize> {
    map.factors.first().filter(|_| !map.intercept).map_or(0..1, |factor| factor.span())
}
