//! All that a stream knows of the rows that are gone, and its working estimate.

use std::sync::Arc;

use super::coordinates::{Change, stream_model};
use super::is_wide;
use super::past::Past;
use super::pool::Pool;
use super::regions::Regions;
use super::sizes::Rates;
use crate::design::Levels;
use crate::estimate::Estimator;
use crate::inference::Moments;
use crate::linalg::Symmetric;
use crate::model::{LinearModel, Setup, Totals};
use crate::newton::{Optimum, Quadratic};

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sums {
    pub setup: Setup,
    /// The estimate of the last thinning, about which arriving rows are expanded.
    pub theta: Vec<f64>,
    /// Rows that no kept row stands for.
    pub past: Option<Arc<Past>>,
    /// In order of age. Arriving rows join the last or, if there are regions, one of as many last.
    pub pools: Vec<Arc<Pool>>,
    pub regions: Option<Regions>,
    /// Of all rows, at `theta`, as of the last thinning; and their leverages then.
    pub totals: Totals,
    pub sketch: Vec<f64>,
    /// The chances of arriving rows. Without them every row is kept until the next thinning.
    pub rates: Option<Rates>,
    /// The rows that had been taken at the last thinning.
    pub thinned_at: u64,
    /// The sample's error then, in noise floors, once there were pools to measure it by.
    pub sampling_error: Option<f64>,
    /// The share of the sample's correction that the last solve used.
    pub trust: f64,
    /// Whether some row's linear predictor was so uncertain that the data may be separated.
    pub may_be_separated: bool,
    /// The width over which a kink's curvature is smoothed in every expansion.
    pub smoothing: f64,
}

/// The quadratic of no rows. For a wide model it is diagonal.
pub(super) fn zero_quadratic(model: &LinearModel, centre: &[f64]) -> Quadratic {
    let (gradient, totals) = (vec![0.0; centre.len()], Totals::default());
    let hessian = match is_wide(model) {
        true => Symmetric::from_diagonal(gradient.clone()),
        false => model.zero_hessian(),
    };
    Quadratic { centre: centre.to_vec(), totals, gradient, hessian }
}

impl Sums {
    pub(super) fn new(setup: Setup, theta: Vec<f64>, past: Option<Past>) -> Self {
        let totals = past.as_ref().map(|past| past.quadratic.totals).unwrap_or_default();
        let (pools, sketch, rates, thinned_at, trust, may_be_separated, smoothing) =
            Default::default();
        let past = past.map(Arc::new);
        Self {
            setup,
            theta,
            past,
            pools,
            regions: None,
            totals,
            sketch,
            rates,
            thinned_at,
            sampling_error: None,
            trust,
            may_be_separated,
            smoothing,
        }
    }

    pub(super) fn after_fit(
        settings: &Estimator,
        setup: Setup,
        mut optimum: Optimum,
        moments: Option<Moments>,
    ) -> Self {
        let theta = std::mem::take(&mut optimum.theta);
        let past = Past::after_fit(&setup.model, optimum, moments);
        let sums = Self::new(setup, theta, Some(past));
        let factors = &sums.setup.model.standardisation.factors;
        match factors.is_empty() {
            true => sums,
            false => {
                sums.with_levels(settings, &factors.iter().map(|f| f.levels).collect::<Vec<_>>())
            }
        }
    }

    /// The same sums for at least as many levels, and with the estimate zero at their bases.
    pub(super) fn with_levels(&self, settings: &Estimator, levels: &[Levels]) -> Self {
        let model = stream_model(settings, &self.setup.model.standardisation, levels);
        let mut sums = self.changed(&Change::new(&self.setup.model, &model, None));
        let setup = &sums.setup;
        let fixed = setup.fixed(settings.penalty);
        rebase(&setup.model, &fixed, &mut sums.theta);
        // A diagonal is not blind to a shift from the levels to the intercept, as a Gram matrix is.
        if !fixed.is_empty() {
            let pools = sums.pools.iter_mut().filter(|pool| pool.quadratic.hessian.is_diagonal());
            let past = sums.past.iter_mut().filter(|past| past.quadratic.hessian.is_diagonal());
            (pools.map(|pool| &mut Arc::make_mut(pool).quadratic))
                .chain(past.map(|past| &mut Arc::make_mut(past).quadratic))
                .for_each(|quadratic| rebase(&setup.model, &fixed, &mut quadratic.centre));
        }
        sums
    }

    /// The same sums in other coordinates.
    pub(super) fn changed(&self, change: &Change) -> Self {
        let setup = Setup { model: change.to.clone(), ..self.setup.clone() };
        if change.is_identity() {
            return Self { setup, ..self.clone() };
        }
        let pool = |pool: &Arc<Pool>| Pool {
            quadratic: change.quadratic(&pool.quadratic),
            controls: change.totals(&pool.controls),
            control_squares: pool.control_squares.clone(),
            second: pool.second.as_ref().map(|second| change.matrix(second)),
            clusters: pool.clusters.changed(|sums| change.totals(sums)),
            ..**pool
        };
        Self {
            setup: Setup { spread: change.spreads(&self.setup.spread), ..setup },
            theta: change.parameters(&self.theta),
            past: self.past.as_ref().map(|past| past.changed(change).into()),
            pools: self.pools.iter().map(pool).map(Arc::new).collect(),
            regions: self.regions.as_ref().map(|Regions { vectors, shifts }| Regions {
                vectors: change.parameters(vectors),
                shifts: shifts.clone(),
            }),
            sketch: change.parameters(&self.sketch),
            ..*self
        }
    }

    /// For a loss with a kink, takes the residuals' median size over so many `rows` for the linear
    /// predictor's scale. Under a threshold far below that, too few rows would have any curvature.
    pub(super) fn settle_kink(&mut self, spread: f64, rows: f64) {
        let width = spread * (self.theta.len() as f64 / rows).cbrt();
        self.smoothing =
            self.setup.model.family.facts().kink.map_or(0.0, |kink| (width - kink).max(0.0));
        self.setup.response_spread = spread;
    }

    /// The pools that arriving rows join.
    pub(super) fn open_pools(&self) -> std::ops::Range<usize> {
        self.pools.len().saturating_sub(self.regions.as_ref().map_or(1, Regions::len))
            ..self.pools.len()
    }

    /// The quadratics of all the rows that are gone.
    pub(super) fn quadratics(&self) -> impl Iterator<Item = &Quadratic> {
        let pools = self.pools.iter().map(|pool| &pool.quadratic);
        pools.chain(self.past.iter().map(|past| &past.quadratic))
    }
}

/// Makes the `fixed` coordinates zero, and leaves each linear predictor as it is. What a base had
/// goes to the intercept or, without one, to the factor that keeps every level.
fn rebase(model: &LinearModel, fixed: &[usize], theta: &mut [f64]) {
    let map = &model.standardisation;
    let base = |span: std::ops::Range<usize>| fixed.iter().copied().find(|j| span.contains(j));
    let whole = map.factors.iter().find(|factor| base(factor.span()).is_none());
    let carrier = if map.intercept { 0..1 } else { whole.map_or(0..0, |factor| factor.span()) };
    for block in theta.chunks_exact_mut(model.width()) {
        for factor in &map.factors {
            let Some(shift) = base(factor.span()).map(|j| block[j]) else { continue };
            block[factor.span()].iter_mut().for_each(|x| *x -= shift);
            block[carrier.clone()].iter_mut().for_each(|x| *x += shift);
        }
    }
}
