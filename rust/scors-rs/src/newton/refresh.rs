//! When a new Hessian is worth its price, and whether from every row or from a sample.

use super::hessian::{Hessian, Precision};
use super::objective::Objective;
use crate::model::{Curvature, LinearModel, Moment, Query, RowCost, SKETCH_VECTORS};
use crate::sampling::mix;

/// Sampled rows for each parameter. Each step then leaves about 1/rate of the gap.
pub(crate) const SAMPLING_RATE: f64 = 100.0;
/// A sampled Hessian costs more steps, so it must be this many times cheaper than an exact one.
const SAMPLING_SAVING: f64 = 1.5;
/// With no leverages to sample by, rows are sampled uniformly only if the exact Hessian would cost
/// this many passes.
const UNIFORM_SAMPLING_PRICE: f64 = 20.0;
/// A step that leaves more than this share of the gap is slow.
pub(super) const SLOW: f64 = 0.1;
/// Slow steps go on until they have cost as much as a new Hessian, but for no more than this many.
const MOST_SLOW_STEPS: f64 = 6.0;
/// A Hessian is stale once the linear predictors have drifted, in root mean square, by this much
/// for each pass that a new one costs, within these limits.
const DRIFT_FOR_A_PASS: f64 = 0.05;
const DRIFT_LIMITS: (f64, f64) = (0.01, 0.3);
/// A fit that goes on to rounding error needs Newton's quadratic convergence.
const THOROUGH_DRIFT: f64 = 1e-5;
/// The passes that solving with cross-tables costs, roughly.
const CROSSED_PRICE: f64 = 6.0;
/// The cycles of a pass over no rows, and of taking one sampled row.
const PASS_OVERHEAD: f64 = 2e4;
const ROW_OVERHEAD: f64 = 30.0;

/// The cycles of sampling one row for each parameter.
pub(super) fn cost_of_a_rate(model: &LinearModel, cost: RowCost) -> f64 {
    model.dim() as f64 * (cost.hessian / RowCost::grams(model.family) + ROW_OVERHEAD)
}

/// What Newton's matrix costs, in gradient passes.
struct Prices {
    exact: f64,
    for_each_rate: f64,
    factorising: f64,
}

pub(super) struct Refresh {
    prices: Prices,
    /// The least precision that will do.
    pub precision: Precision,
    is_thorough: bool,
    rate: f64,
    seed: u64,
    /// Steps since the last Hessian, and their drift.
    age: f64,
    drift: f64,
}

impl Refresh {
    pub(super) fn new(objective: &Objective, rate: f64, seed: u64, is_thorough: bool) -> Self {
        let (model, rows) = (objective.model(), objective.source.rows());
        let cost = objective.source.cost(model);
        let pass = rows * cost.gradient + PASS_OVERHEAD;
        let prices = Prices {
            exact: rows * cost.hessian / pass,
            for_each_rate: cost_of_a_rate(model, cost) / pass,
            // About 25 multiplications a cycle count for the products, and ten cycles for each
            // copy.
            factorising: (model.hessian_cells() * (model.head() as f64 / 25.0 + 10.0)) / pass
                + if model.is_crossed() { CROSSED_PRICE } else { 0.0 },
        };
        let precision =
            if is_thorough || model.is_crossed() { Precision::Exact } else { Precision::Sampled };
        Self { prices, precision, is_thorough, rate, seed, age: 0.0, drift: 0.0 }
    }

    /// The price of a sampled Hessian, of which the leverages are one pass.
    fn sampled_price(&self) -> f64 {
        SAMPLING_SAVING * (1.0 + self.rate * self.prices.for_each_rate)
    }

    /// Makes `query` ask for a stored Hessian. `sketch` gives leverages, or nothing if none are
    /// known, and `curvature` is the rows' total, or zero if that is not known.
    pub(super) fn ask(
        &mut self,
        query: &mut Query,
        sketch: impl FnOnce(u64) -> Vec<f64>,
        curvature: f64,
    ) -> Precision {
        let dim = query.theta.len();
        self.seed = mix(self.seed, 0);
        if self.precision == Precision::Qr {
            (query.moments, query.by_qr) = (vec![Moment::Newton], true);
            return Precision::Qr;
        }
        query.curvature = Curvature::Full;
        if !self.is_sampling() || curvature <= 0.0 {
            return Precision::Exact;
        }
        query.sketch = sketch(self.seed);
        if query.sketch.is_empty() {
            if !self.needs_total_curvature() {
                return Precision::Exact;
            }
            query.sketch = vec![0.0; SKETCH_VECTORS * dim];
        }
        let (rate, mean_leverage, seed) = (self.rate, dim as f64 / curvature, self.seed);
        query.curvature = Curvature::Sampled { rate, mean_leverage, seed };
        Precision::Sampled
    }

    fn is_sampling(&self) -> bool {
        self.precision == Precision::Sampled && self.sampled_price() < self.prices.exact
    }

    /// Whether a first Hessian should wait for a pass that gives the total curvature.
    pub(super) fn needs_total_curvature(&self) -> bool {
        self.is_sampling() && self.prices.exact > UNIFORM_SAMPLING_PRICE
    }

    /// Whether the pass after a step of this `drift` should bring a new Hessian. `progress` is the
    /// gap over the one before it.
    pub(super) fn is_due(
        &mut self,
        objective: &Objective,
        hessian: &Hessian,
        drift: f64,
        progress: f64,
    ) -> bool {
        let facts = objective.model().family.facts();
        if facts.is_quadratic && hessian.precision > Precision::Sampled {
            return false;
        }
        self.age += 1.0;
        self.drift += drift;
        let price = self.prices.exact.min(self.sampled_price()) + self.prices.factorising;
        let limit = match self.is_thorough {
            true => THOROUGH_DRIFT,
            false => (DRIFT_FOR_A_PASS * price).clamp(DRIFT_LIMITS.0, DRIFT_LIMITS.1),
        };
        let is_stale = facts.kink.is_some() || self.drift > limit && !facts.is_quadratic;
        is_stale || progress > SLOW && self.age >= price.min(MOST_SLOW_STEPS)
    }

    /// Notes that the Hessian is new.
    pub(super) fn restart(&mut self) {
        (self.age, self.drift) = Default::default();
    }

    /// Whether the Hessian in use is that of the current point.
    pub(super) fn is_fresh(&self) -> bool {
        self.age == 0.0
    }
}
