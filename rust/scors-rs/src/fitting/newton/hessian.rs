//! Newton's matrix: when it is worth a fresh one, and whether from every row or from a sample.

use std::cell::OnceCell;

use rand_distr::{Distribution, StandardNormal};

use super::{Kind, Newton, Point, Problem};
use crate::linalg::{Factor, Secants, Symmetric, moved};
use crate::objectives::glm::{Curvature, Design, Query, SKETCH_VECTORS};
use crate::sampling::{Purpose, generator, mix};
use crate::{Control, Error, Family, Result};

/// Sampled rows for each parameter. Each step then leaves about 1/rate of the gap.
pub(crate) const SAMPLING_RATE: f64 = 100.0;

pub(super) struct Hessian {
    /// The rows alone.
    rows: Symmetric,
    /// With the prior, the ridge and any damping.
    pub whole: Symmetric,
    factor: OnceCell<Factor>,
    pub exact: bool,
}

impl Hessian {
    pub(super) fn factor(&self, design: &Design) -> &Factor {
        self.factor.get_or_init(|| match design.family.outputs() {
            1 => Factor::new(&self.whole),
            _ => Factor::new(&add_gauge(design, self.whole.clone())),
        })
    }
}

/// Softmax does not change when one vector is added to every class's parameters. Giving those
/// directions curvature makes the matrix regular, and leaves a step that sums to zero as it is.
pub(crate) fn add_gauge(design: &Design, mut matrix: Symmetric) -> Symmetric {
    let (width, classes) = (design.frame.width(), design.family.outputs());
    for j in (0..width).filter(|_| classes > 1) {
        let trace: f64 = (0..classes).map(|k| matrix.get(k * width + j, k * width + j)).sum();
        for k in 0..classes {
            let cells = matrix.upper_mut(k * width + j).iter_mut().step_by(width);
            cells.for_each(|cell| *cell += trace / (classes * classes) as f64);
        }
    }
    matrix
}

/// Makes each of the first `count` parameters of a softmax model sum to zero over the classes.
pub(crate) fn centre_classes(design: &Design, theta: &mut [f64], count: usize) {
    let (width, classes) = (design.frame.width(), design.family.outputs());
    for j in (0..count).filter(|_| classes > 1) {
        let mean = theta[j..].iter().step_by(width).sum::<f64>() / classes as f64;
        theta[j..].iter_mut().step_by(width).for_each(|x| *x -= mean);
    }
}

/// The costs of the ways to get a Hessian, in gradient passes, and the age of the one in use.
pub(super) struct Schedule {
    full: f64,
    for_each_rate: f64,
    factorising: f64,
    rate: f64,
    sketch: Vec<f64>,
    seed: u64,
    asked_for_exact: bool,
    /// Since the last Hessian: iterations, root mean square change of margin, and its reach.
    age: f64,
    travel: f64,
    reach: f64,
}

impl Schedule {
    pub(super) fn new(problem: &Problem, rate: Option<f64>, sketch: Vec<f64>, seed: u64) -> Self {
        let design = &problem.setup.design;
        let (dim, classes) = (design.dim() as f64, design.family.outputs() as f64);
        // Even a pass over no rows costs something.
        let pass = problem.rows * problem.cost.gradient + 2e4;
        let term = problem.cost.hessian / (classes * (classes - 1.0) / 2.0).max(1.0) + 30.0;
        Self {
            full: problem.rows * problem.cost.hessian / pass,
            for_each_rate: dim * term / pass,
            factorising: dim * dim * (dim / 25.0 + 10.0) / pass,
            rate: rate.unwrap_or(SAMPLING_RATE),
            sketch,
            seed,
            asked_for_exact: false,
            age: 0.0,
            travel: 0.0,
            reach: 0.0,
        }
    }

    /// Leverages cost about one pass.
    fn sampled(&self) -> f64 {
        1.0 + self.rate * self.for_each_rate
    }

    fn is_sampling(&self) -> bool {
        1.5 * self.sampled() < self.full
    }

    /// Whether the matrix in use is the Hessian at the current point.
    pub(super) fn is_fresh(&self) -> bool {
        self.age == 0.0
    }
}

impl Newton<'_> {
    pub(crate) fn factor(&self) -> Option<&Factor> {
        self.hessian.as_ref().map(|hessian| hessian.factor(&self.problem.setup.design))
    }

    /// A sketch of the inverse of the matrix in use.
    pub(crate) fn sketch(&self, count: usize, seed: u64) -> Vec<f64> {
        let mut rng = generator(seed, Purpose::Probe);
        let noise = || StandardNormal.sample(&mut rng);
        self.factor().map(|factor| factor.sketch(count, noise)).unwrap_or_default()
    }

    /// The rows' summary at the last point evaluated, with the last Hessian.
    pub(crate) fn into_point(self) -> Point {
        let mut point = self.point;
        point.rows.hessian = self.hessian.map(|hessian| hessian.rows);
        point
    }

    pub(super) fn ask_for_hessian(&mut self, query: &mut Query) {
        let dim = query.theta.len();
        let curvature = self.totals().curvature;
        self.schedule.seed = mix(self.schedule.seed, 0);
        let Schedule { rate, seed, full, .. } = self.schedule;
        query.curvature = Curvature::Full;
        if self.schedule.is_sampling() && !self.goal.is_thorough() {
            query.sketch = match self.hessian {
                Some(_) => self.sketch(SKETCH_VECTORS, seed),
                None => self.schedule.sketch.clone(),
            };
            // With nothing known, a very dear Hessian is sampled uniformly. That needs the total
            // curvature, which this pass gives.
            if query.sketch.is_empty() && full > 20.0 {
                query.curvature = Curvature::None;
                query.sketch = vec![0.0; if curvature > 0.0 { SKETCH_VECTORS * dim } else { 0 }];
            }
            if !query.sketch.is_empty() && curvature > 0.0 {
                query.curvature =
                    Curvature::Sampled { rate, mean_leverage: dim as f64 / curvature, seed };
            }
        }
        if query.curvature == Curvature::None && !self.point.theta.is_empty() && curvature == 0.0 {
            query.curvature = Curvature::Full;
        }
        self.schedule.asked_for_exact = query.curvature == Curvature::Full;
    }

    /// Whether the pass after a step of this size and gap should bring a new Hessian.
    pub(super) fn is_due(&mut self, travel: f64, reach: f64, gap: f64) -> bool {
        let (family, exact) = (self.family(), self.has_exact_hessian());
        let schedule = &mut self.schedule;
        let price = schedule.full.min(1.5 * schedule.sampled()) + schedule.factorising;
        let stale = match family {
            Family::Gaussian if exact => return false,
            Family::Gaussian => false,
            Family::Huber { .. } => true,
            _ if self.goal.is_thorough() => schedule.travel + travel > 1e-5,
            _ => {
                schedule.travel + travel > (0.05 * price).clamp(0.01, 0.3)
                    || schedule.reach + reach > 2.0
            }
        };
        schedule.reach += reach;
        let slow = gap > 0.1 * self.last_gap && schedule.age + 1.0 >= price.min(6.0);
        if slow && !stale {
            schedule.rate *= 3.0;
        }
        stale || slow
    }

    pub(super) fn has_exact_hessian(&self) -> bool {
        self.hessian.as_ref().is_none_or(|hessian| hessian.exact)
    }

    /// Starts to use the curvature that came with the current point, if any did.
    pub(super) fn adopt_curvature(&mut self) -> bool {
        match self.point.rows.hessian.take() {
            Some(rows) => self.install(rows, self.schedule.asked_for_exact),
            None => return !matches!(self.problem.kind, Kind::Hessian),
        }
        true
    }

    pub(super) fn install(&mut self, rows: Symmetric, exact: bool) {
        let mut whole = rows.clone();
        self.problem.prior.iter().for_each(|prior| whole.add(1.0, &prior.hessian));
        whole.add_diagonal(&self.problem.penalty.l2);
        let diagonal: Vec<f64> = (0..whole.side()).map(|j| whole.get(j, j)).collect();
        whole.add_diagonal(&self.damping(&diagonal));
        self.hessian = Some(Hessian { rows, whole, factor: OnceCell::new(), exact });
        self.secants = Secants::default();
        (self.schedule.age, self.schedule.travel, self.schedule.reach) = (0.0, 0.0, 0.0);
    }

    /// What to add to the diagonal so that no coordinate alone moves the margins by more than a
    /// few units. It is zero except where the curvature has all but vanished under a slope.
    pub(super) fn damping(&self, diagonal: &[f64]) -> Vec<f64> {
        let Point { theta, gradient, .. } = &self.point;
        let mut damping = vec![0.0; theta.len()];
        if self.family().has_identity_link() {
            return damping;
        }
        let Problem { setup, penalty, .. } = &self.problem;
        // A bound that needs no branch rules nearly every coordinate out.
        let spreads = setup.spread.iter().cycle();
        let bounds = gradient.iter().zip(&penalty.l1).zip(spreads);
        let bounds = bounds.map(|((g, l1), s)| (g.abs() + l1) * s.max(1.0));
        for (j, _) in bounds.enumerate().filter(|&(j, bound)| bound > 4.0 * diagonal[j]) {
            let scale = setup.scale(j);
            let pull = scale * penalty.violation(j, theta[j], gradient[j]).abs();
            let room = (scale * theta[j].abs()).max(4.0);
            if pull > room * diagonal[j] {
                damping[j] = pull / room - diagonal[j];
            }
        }
        damping
    }

    /// Evaluates the current point again, for its Hessian.
    pub(super) fn refresh(&mut self, control: &Control) -> Result<()> {
        self.point = self.evaluate(self.point.theta.clone(), true, control)?;
        match self.point.value.is_finite() && self.adopt_curvature() {
            true => Ok(()),
            false => Err(Error::overflow()),
        }
    }

    /// Replaces a sampled or old Hessian by the exact one. Returns whether there was any need.
    pub(super) fn sharpen(&mut self, control: &Control) -> Result<bool> {
        if self.has_exact_hessian() && self.schedule.is_fresh() {
            return Ok(false);
        }
        self.schedule.rate = f64::INFINITY;
        self.last_gap = f64::INFINITY;
        self.refresh(control).map(|()| true)
    }

    pub(super) fn learn_secant(&mut self, last: &Point, travel: f64) {
        if self.family() == Family::Gaussian && self.has_exact_hessian() {
            return;
        }
        self.schedule.age += 1.0;
        self.schedule.travel += travel;
        let step = moved(&self.point.theta, -1.0, &last.theta);
        self.secants.push(step, moved(&self.point.gradient, -1.0, &last.gradient));
    }
}
