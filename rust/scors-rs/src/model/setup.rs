//! What a fit learns from a first look at the rows: standardised coordinates, and the null model.

use super::family::{Family, Link};
use super::linear::LinearModel;
use super::penalty::{Penalty, Regulariser};
use super::query::Totals;
use super::terms::ColumnTerms;
use crate::design::{
    Dataset, Placed, Standardisation, first_look, learn_spreads, median, spread_about, standardise,
};
use crate::error::Result;
use crate::kernels::{dispatch, elementary, vector};

/// Above this many parameters a method may have no Hessian, and converges faster on centred
/// columns.
const CENTRED_DIM: usize = 256;
/// No strength is larger, so that a sum of them is finite.
const LARGEST_STRENGTH: f64 = 1e300;
/// The ridge that holds a coefficient at zero, to within far less than rounding.
const FIXING_STRENGTH: f64 = 1e200;
/// The working ridge is a normal prior of this precision on each coefficient's share of a typical
/// linear predictor, with tails that widen beyond the second number.
const PRIOR: (f64, f64) = (0.1, 2.0);
/// Exposures that are worked out at a time, within the first-level cache.
const RUN: usize = 512;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Setup {
    pub model: LinearModel,
    /// The median size of each standardised column's non-zero values; 0 until one has been seen.
    pub spread: Vec<f64>,
    /// The null model's intercept for each output.
    pub null: Vec<f64>,
    /// The median size of the response's non-zero deviations.
    pub response_spread: f64,
    pub terms: ColumnTerms,
    /// If the penalty is standardised, the standard deviation of each column of `X`.
    pub deviations: Vec<f64>,
}

impl Setup {
    /// A column of extreme scale is multiplied by a power of two, at most 2^±`max_exponent`.
    pub(crate) fn new(raw: &LinearModel, data: &Dataset, max_exponent: f64) -> Result<Self> {
        let (family, rows) = (raw.family, first_look(data));
        let (standardisation, spread) = standardise(
            data,
            &rows,
            (
                &raw.standardisation,
                raw.dim() > CENTRED_DIM && raw.standardisation.factors.is_empty(),
            ),
            max_exponent,
        )?;
        let model = LinearModel { family, standardisation };
        let (null, response_spread, terms, deviations) = Default::default();
        let mut setup = Self { model, spread, null, response_spread, terms, deviations };
        setup.learn_responses(raw, data, &rows);
        Ok(setup)
    }

    /// Takes the null model from `data`, and the response's spread from some of its `rows`. `raw`
    /// is the model of the columns as they are.
    pub(crate) fn learn_responses(&mut self, raw: &LinearModel, data: &Dataset, rows: &[usize]) {
        let family = raw.family;
        let intercept = raw.standardisation.intercept || raw.standardisation.carrier().is_some();
        let response = |&i: &usize| match family.facts().link {
            Link::Identity => data.y[i] - data.offset_at(i, 0, 1),
            _ => data.y[i],
        };
        let mut responses: Vec<f64> = rows.iter().map(response).collect();
        let middle = if intercept { median(&mut responses) } else { 0.0 };
        self.null = match family.facts().kink {
            _ if !intercept => vec![0.0; family.outputs()],
            Some(_) => vec![middle],
            None => null_intercepts(family, data),
        };
        self.response_spread = spread_about(middle, &mut responses);
    }

    /// Fills in the spreads that are unknown from these rows.
    pub(crate) fn learn_spreads(&mut self, data: &Dataset) -> Result<()> {
        learn_spreads(data, &self.model.standardisation, &mut self.spread)
    }

    /// The spread of each column. One that is unknown is most likely a rare dummy's.
    pub(crate) fn scales(&self) -> impl Iterator<Item = f64> + Clone {
        self.spread.iter().map(|&spread| if spread == 0.0 { 1.0 } else { spread })
    }

    /// A copy in which every column has a spread, and so a working ridge.
    pub(crate) fn with_guessed_spreads(&self) -> Self {
        Self { spread: self.scales().collect(), ..self.clone() }
    }

    /// The most that one coordinate of `step` moves a typical linear predictor.
    pub(crate) fn max_predictor_change(&self, step: &[f64]) -> f64 {
        let changes =
            step.chunks(self.spread.len()).flat_map(|block| block.iter().zip(self.scales()));
        changes
            .map(|(x, scale)| x.abs() * scale)
            .fold(0.0, |most, x| if x > most { x } else { most })
    }

    /// The change of linear predictor over which a row's curvature changes much.
    pub(crate) fn predictor_scale(&self) -> f64 {
        self.model.family.facts().kink.map_or(1.0, |kink| kink.max(self.response_spread))
    }

    /// The width over which a kink's curvature is smoothed at the null model.
    pub(crate) fn first_smoothing(&self) -> f64 {
        self.model
            .family
            .facts()
            .kink
            .map_or(0.0, |kink| 0.5 * self.response_spread.max(1e-3 * kink))
    }

    /// [`Totals::dispersion`], kept from vanishing when the responses may all have been the same.
    pub(crate) fn dispersion(&self, totals: &Totals) -> f64 {
        let least =
            if self.response_spread == 0.0 { totals.weight_squares / totals.weight } else { 0.0 };
        totals.dispersion(self.model.family).max(least)
    }

    pub(crate) fn null_parameters(&self) -> Vec<f64> {
        let mut theta = vec![0.0; self.model.dim()];
        match self.model.standardisation.carrier() {
            Some(carrier) => theta[carrier.span()].fill(self.null[0]),
            None => theta
                .iter_mut()
                .step_by(self.spread.len())
                .zip(&self.null)
                .for_each(|(to, &b)| *to = b),
        }
        theta
    }

    /// The penalty in standardised coordinates, for a sum of losses of this total weight.
    pub(crate) fn regulariser(&self, penalty: Penalty, weight: f64) -> Regulariser {
        let (map, terms) = (&self.model.standardisation, &self.terms);
        let (mut l1, mut l2) = (vec![0.0; map.width()], vec![0.0; map.width()]);
        let unbounded = (f64::NEG_INFINITY, f64::INFINITY);
        let mut bounds = vec![unbounded; if terms.is_bounded() { map.width() } else { 0 }];
        let capped = |strength: f64| strength.min(LARGEST_STRENGTH);
        let (lasso, ridge) = (capped(penalty.l1 * weight), capped(penalty.l2 * weight));
        for (variable, column, j) in map.slopes() {
            let (factor, scale) = (terms.factor(variable), map.column(column).1);
            let unit = scale * self.deviations.get(column).unwrap_or(&1.0);
            l1[j] = capped(lasso * factor * unit);
            l2[j] = capped(ridge * factor * unit * unit);
            if let Some(bounds) = bounds.get_mut(j) {
                let (lower, upper) = terms.bounds(variable);
                *bounds = (lower / scale, upper / scale);
            }
        }
        for j in self.fixed(penalty) {
            l2[j] = FIXING_STRENGTH;
            bounds.get_mut(j).into_iter().for_each(|bounds| *bounds = (0.0, 0.0));
        }
        let outputs = self.null.len();
        Regulariser {
            l1: l1.repeat(outputs),
            l2: l2.repeat(outputs),
            bounds: bounds.repeat(outputs),
        }
    }

    /// The coordinates of one output that would be redundant, and are held at zero: the base of
    /// each factor that is not penalised, and an intercept whose place an absorbed factor takes.
    pub(crate) fn fixed(&self, penalty: Penalty) -> Vec<usize> {
        Self::fixed_in(&self.model.standardisation, penalty, &self.terms)
    }

    /// [`Setup::fixed`] in the coordinates of `map`.
    pub(crate) fn fixed_in(
        map: &Standardisation,
        penalty: Penalty,
        terms: &ColumnTerms,
    ) -> Vec<usize> {
        let is_free = |&(variable, factor): &(usize, &Placed)| {
            factor.levels.is_absorbed
                || penalty == Penalty::default()
                || terms.factor(variable) == 0.0
        };
        let free = (map.numeric()..).zip(&map.factors).filter(is_free).map(|(_, factor)| factor);
        let whole = map.carrier().or(free.clone().next().filter(|_| !map.intercept));
        // Conjugate gradients converge faster on crossed effects that are left to float.
        let floats = |factor: &Placed| factor.levels.is_absorbed && factor.start >= map.head();
        let based = free.filter(|&f| Some(f) != whole && !floats(f) && f.levels.count > 0);
        let intercept = (map.intercept && map.carrier().is_some()).then_some(0);
        based.map(|factor| factor.start + factor.levels.first).chain(intercept).collect()
    }

    /// [`Setup::regulariser`] plus a working ridge, which keeps an estimate from few rows finite
    /// and is left out of every answer. `totals`, of any rows, give its scale. It fades for
    /// a coefficient that is large in `theta`, so as not to hold back a strong signal.
    pub(crate) fn working_regulariser(
        &self,
        penalty: Penalty,
        weight: f64,
        totals: &Totals,
        theta: &[f64],
    ) -> Regulariser {
        let (mut regulariser, width) = (self.regulariser(penalty, weight), self.spread.len());
        // Without a link that saturates, no estimate runs to infinity.
        for (j, spread) in self.spread.iter().enumerate().filter(|_| self.model.family.saturates())
        {
            let size =
                theta[j..].iter().step_by(width).fold(0.0, |most, x| (x * spread).abs().max(most));
            let strength = PRIOR.0 * self.dispersion(totals) / (1.0 + (size / PRIOR.1).powi(2));
            regulariser.l2[j..]
                .iter_mut()
                .step_by(width)
                .for_each(|l2| *l2 += strength * spread * spread);
        }
        regulariser
    }
}

/// The best intercepts alone, or near them, kept finite when a class or every event is missing.
pub(crate) fn null_intercepts(family: Family, data: &Dataset) -> Vec<f64> {
    let (n, outputs, total) = (data.len(), family.outputs(), data.total_weight());
    let weighted = |values: &[f64], from: usize| match &data.weights {
        Some(weights) => vector::inner(values, &weights[from..]),
        None => vector::total(values),
    };
    let mean = |values: &[f64]| weighted(values, 0) / total;
    // What never occurs counts as half a row.
    let inside = |share: f64| if share > 0.0 { share } else { 0.5 / (n as f64 + 1.0) };
    if outputs > 1 {
        let mut shares = vec![0.0; outputs];
        (0..n).for_each(|i| shares[data.y[i] as usize] += data.weight(i) / total);
        let centre = shares.iter().map(|&share| inside(share).ln()).sum::<f64>() / outputs as f64;
        return shares.iter().map(|&share| inside(share).ln() - centre).collect();
    }
    let link = family.facts().link;
    let typical_offset = data.offset.as_deref().map_or(0.0, |offset| {
        if link != Link::Log {
            return mean(offset);
        }
        // The logarithm of the mean exposure, taken relative to the largest so that none overflows.
        let counted = |(i, &x): (usize, &f64)| if data.weight(i) > 0.0 { x } else { f64::MIN };
        let larger = |top: f64, x: f64| if x > top { x } else { top };
        let (top, mut sum) = (offset.iter().enumerate().map(counted).fold(f64::MIN, larger), 0.0);
        for (at, run) in offset.chunks(RUN).enumerate() {
            let exposures = &mut [0.0; RUN][..run.len()];
            dispatch!(|simd| for (exposure, x) in exposures.iter_mut().zip(run) {
                *exposure = elementary::exp_decay(simd, (x - top).min(0.0));
            });
            sum += weighted(exposures, at * RUN);
        }
        top + (sum / total).ln()
    });
    vec![link.start(mean(&data.y), inside) - typical_offset]
}
