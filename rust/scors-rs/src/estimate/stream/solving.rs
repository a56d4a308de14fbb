//! The estimate from a stream's sums and kept rows.
//!
//! The corrected gradient is no convex function's, so it is solved in rounds. Each round minimises
//! a convex surrogate that has that gradient at the current point and at least its curvature: the
//! pools' quadratics, a linear term, and the kept rows' own losses with extra weights.

use super::correction::{Basis, Correction};
use super::is_wide;
use super::kept::{Kept, Measured};
use super::plan::STEADY_FLOORS;
use super::sample::reweighted;
use super::sums::{Sums, zero_quadratic};
use crate::control::Control;
use crate::design::Dataset;
use crate::error::Result;
use crate::estimate::Estimator;
use crate::kernels::vector::{add_scaled, inner, total};
use crate::linalg::{Symmetric, moved};
use crate::model::{Curvature, Query, Regulariser, Rows, Totals, summarise};
use crate::newton::{
    Goal, InMemory, Limits, Newton, Objective, Optimum, Quadratic, SAMPLING_RATE, Start,
    choose_step,
};
use crate::sampling::mix;

/// A working estimate is only a point to expand about, and needs to be within this many noise
/// floors. An answer needs to be within the second number, or that share of its own sampling error.
const WORKING_FLOORS: f64 = 0.1;
const ANSWER_FLOORS: (f64, f64) = (1e-4, 0.02);
/// The most rounds for a working estimate and for an answer. What is left counts as error.
const MOST_ROUNDS: (usize, usize) = (8, 50);
/// A working solve takes its last step unchecked if it gains less than this many dispersions, and
/// gives up after the second number of steps.
const WORKING_STEP: (f64, u64) = (0.5, 50);
/// Without a Hessian a single step is far from exact even for least squares, so a working solve
/// goes on to this tolerance.
const WIDE_TOLERANCE: f64 = 1e-4;
/// The kept rows' Hessian is sampled with only this many rows for each parameter where it just gives
/// a start, or where the pools of a steady stream hold most of the curvature.
pub(super) const WORKING_RATE: f64 = 20.0;
/// The sample's own objective is least about its variance away from the exact fit. Rounds that
/// raise it by this many times that have gone astray.
const ASTRAY: f64 = 10.0;

/// What a solve is for.
#[derive(Clone, Copy)]
pub(super) enum Aim<'a> {
    /// A point to expand about, under the working ridge.
    Working,
    /// The answer. Only these separated parameters have the working ridge.
    Answer(&'a [usize]),
}

/// The end of a round.
pub(super) struct Solved {
    /// Of its surrogate.
    pub optimum: Optimum,
    pub surrogate: Surrogate,
    pub penalty: Regulariser,
    pub found: Findings,
}

/// What the kept rows show at a surrogate's minimum. An answer without pools needs only the totals
/// and the degrees of freedom.
#[derive(Default)]
pub(super) struct Findings {
    theta: Vec<f64>,
    pub sketch: Vec<f64>,
    pub measured: Measured,
    pub correction: Correction,
    /// The share of the correction that is to be used.
    pub trust: f64,
    /// Estimates for all rows.
    pub totals: Totals,
    pub degrees_of_freedom: f64,
    /// What further rounds could still gain.
    pub remainder: f64,
}

/// What a solve is asked for.
#[derive(Clone, Copy)]
pub(super) struct Task<'a> {
    pub settings: &'a Estimator,
    pub aim: Aim<'a>,
    /// How many vectors give the leverages.
    pub sketch_vectors: usize,
}

pub(super) struct Surrogate {
    pub quadratic: Quadratic,
    /// What the kept rows' weights are raised by, or nothing.
    pub extra_weights: Vec<f64>,
}

impl Sums {
    /// Whether the estimate had hardly moved at the last thinning.
    fn is_steady(&self) -> bool {
        self.sampling_error.is_some_and(|error| error < STEADY_FLOORS)
    }

    /// Gives a past that has only a diagonal the shape of the model's Hessian; see
    /// [`Past::borrowing`](super::past::Past::borrowing). `later` are the kept rows.
    pub(super) fn complete_past(&mut self, later: &Dataset, control: &Control) -> Result<()> {
        let model = &self.setup.model;
        let Some(past) = self.past.as_mut().filter(|past| past.quadratic.hessian.is_diagonal())
        else {
            return Ok(());
        };
        if !is_wide(model) && model.head() > 0 {
            let smoothing = self.setup.first_smoothing();
            let query = Query { curvature: Curvature::Full, smoothing, ..Query::at(&self.theta) };
            let sums = summarise(model, later, Rows::all(later), &query, control)?;
            let (is_finite, curvature) = (sums.is_finite(), sums.totals.curvature);
            let hessian: Symmetric =
                sums.hessian.filter(|_| is_finite).unwrap_or_else(|| model.zero_hessian());
            *past = past.borrowing(&hessian, later.len() as f64, curvature).into();
        }
        Ok(())
    }
}

impl<'a> Kept<'a> {
    /// The surrogate at `theta` for this share of the `correction`.
    pub(super) fn surrogate(
        &self,
        theta: &[f64],
        correction: &Correction,
        trust: f64,
    ) -> Surrogate {
        let mut quadratic = zero_quadratic(self.model(), theta);
        let slopes = correction.slopes.iter().chain(std::iter::repeat(&0.0));
        let slopes = slopes.map(|slope| if trust > 0.0 { trust * slope } else { 0.0 });
        self.sums
            .quadratics()
            .zip(slopes)
            .for_each(|(part, slope)| quadratic.add(1.0 + slope, part));
        quadratic.totals.deviance = quadratic.totals.deviance.max(0.0);
        if trust == 0.0 {
            return Surrogate { quadratic, extra_weights: Vec::new() };
        }
        add_scaled(trust, &correction.gradient, &mut quadratic.gradient);
        add_scaled(-trust, &correction.extra_gradient, &mut quadratic.gradient);
        let extra_weights = correction.extra_weights.iter().map(|extra| trust * extra).collect();
        Surrogate { quadratic, extra_weights }
    }

    /// The kept rows with these weights added, if there are any.
    pub(super) fn with_extra(&self, extra_weights: &[f64]) -> Dataset<'a> {
        match extra_weights.is_empty() {
            true => self.data.clone(),
            false => reweighted(&self.data, moved(self.weights(), 1.0, extra_weights)),
        }
    }

    /// Newton's start at the working estimate.
    pub(super) fn start(&self, seed: u64) -> Start {
        let (setup, theta) = (&self.sums.setup, self.sums.theta.clone());
        let rows = self.sums.totals.weight.powi(2) / self.sums.totals.weight_squares;
        let smoothing = setup.first_smoothing() * (theta.len() as f64 / rows).sqrt().min(1.0);
        let start = Start { theta, smoothing, ..Start::cold(setup, seed) };
        if !self.sums.is_steady() {
            return start;
        }
        let curvature =
            self.sums.totals.curvature / self.sums.totals.weight * total(self.weights());
        Start { sketch: self.sums.sketch.clone(), curvature, rate: WORKING_RATE, ..start }
    }

    /// Runs Newton's method on `rows` and `past`, and hands it to `finish` with its solution.
    pub(super) fn newton<T>(
        &self,
        (rows, past, penalty): (&Dataset, Option<&Quadratic>, Regulariser),
        (start, goal, limits): (Start, Goal, Limits),
        control: &Control,
        finish: impl FnOnce(&Newton) -> Result<T>,
    ) -> Result<(Optimum, T)> {
        let (setup, source) = (&self.sums.setup, &InMemory::all(rows));
        let step = choose_step(&setup.model, &penalty, is_wide(&setup.model).then_some(rows))?;
        let mut newton =
            Newton::new(Objective { setup, source, past, penalty }, step, start, goal, control)?;
        let solution = newton.solve(limits, control)?;
        let found = finish(&newton)?;
        Ok((newton.into_optimum(solution), found))
    }

    fn penalty(&self, task: Task, totals: &Totals, theta: &[f64]) -> Regulariser {
        let (setup, weight, wanted) =
            (&self.sums.setup, self.total_weight(), task.settings.penalty);
        let Aim::Answer(separated) = task.aim else {
            return setup.working_regulariser(wanted, weight, totals, theta);
        };
        let mut penalty = setup.regulariser(wanted, weight);
        if !separated.is_empty() {
            let working =
                setup.with_guessed_spreads().working_regulariser(wanted, weight, totals, theta);
            separated.iter().for_each(|&j| penalty.l2[j] = working.l2[j]);
        }
        penalty
    }

    /// Solves by the pools from `start` or, if that goes astray, by the sample alone.
    pub(super) fn solve(&self, task: Task, start: Start, control: &Control) -> Result<Solved> {
        let again = Start { curvature: 0.0, rate: SAMPLING_RATE, ..self.start(start.seed) };
        match self.rounds((task, Basis::Pools), start, control)? {
            (solved, true) => Ok(solved),
            _ => self.rounds((task, Basis::Sample), again, control).map(|(solved, _)| solved),
        }
    }

    /// The last round, and whether it is better than the sample alone.
    fn rounds(
        &self,
        (task, basis): (Task, Basis),
        mut start: Start,
        control: &Control,
    ) -> Result<(Solved, bool)> {
        let (sums, is_working) = (self.sums, matches!(task.aim, Aim::Working));
        let is_corrected =
            self.sample.sampled().next().is_some() && !self.model().family.facts().is_quadratic;
        let mut last = Findings { totals: sums.totals, ..Findings::default() };
        let (mut ceiling, mut iterations, mut round) = (f64::INFINITY, 0, 0);
        if is_corrected {
            last.measured = self.measure(&start.theta, &sums.sketch, control)?;
            last.trust = match basis {
                Basis::Sample => 1.0,
                // If the correction has come to matter, the look after this round finds that.
                Basis::Pools if is_working && sums.is_steady() => 0.0,
                Basis::Pools => sums.trust,
            };
            if last.trust > 0.0 {
                last.correction =
                    self.correction(basis, (&start.theta, &last.measured), &[], control)?;
            }
        }
        loop {
            let penalty = self.penalty(task, &last.totals, &start.theta);
            let trust = if last.correction.is_finite() { last.trust } else { 0.0 };
            let surrogate = self.surrogate(&start.theta, &last.correction, trust);
            if is_corrected {
                let (value, variance) =
                    self.sample_objective(&start.theta, &last.measured, &penalty);
                ceiling = ceiling.min(value + ASTRAY * variance);
            }
            let rows = self.with_extra(&surrogate.extra_weights);
            let past = sums.quadratics().next().map(|_| &surrogate.quadratic);
            let (seed, (goal, limits)) = (start.seed, self.goal(task, &last.totals));
            let look =
                |newton: &Newton| self.look((task, basis), (newton, &surrogate, &penalty), control);
            let (mut optimum, found) =
                self.newton((&rows, past, penalty.clone()), (start, goal, limits), control, look)?;
            (iterations, round) = (iterations + optimum.solution.n_iter, round + 1);
            (optimum.theta, optimum.solution.n_iter) = (found.theta.clone(), iterations);

            let floor = 0.5 * found.degrees_of_freedom * sums.setup.dispersion(&found.totals);
            let (floors, most) = match is_working {
                true => (WORKING_FLOORS, MOST_ROUNDS.0),
                false => (ANSWER_FLOORS.0, MOST_ROUNDS.1),
            };
            let is_done = found.remainder
                <= (floors * floor).max(ANSWER_FLOORS.1 * found.correction.variance);
            let (value, variance) = match is_corrected {
                true => self.sample_objective(&found.theta, &found.measured, &penalty),
                false => (0.0, f64::INFINITY),
            };
            let is_near = value <= ceiling + ASTRAY * floor;
            if is_done || round == most || !is_near {
                let is_better = is_near && (is_done || found.remainder < variance);
                return Ok((
                    Solved { optimum, surrogate, penalty, found },
                    is_better || !is_corrected,
                ));
            }
            let (theta, smoothing) = (optimum.theta, optimum.point.smoothing);
            (start, last) =
                (Start { theta, smoothing, ..Start::cold(&sums.setup, mix(seed, 0)) }, found);
        }
    }

    fn goal(&self, task: Task, totals: &Totals) -> (Goal, Limits) {
        let (model, settings) = (self.model(), task.settings);
        let limits = Limits { max_iter: Some(WORKING_STEP.1), ..Limits::default() };
        match task.aim {
            Aim::Answer(_) => {
                (Goal::exact(settings.tol, model.dim(), f64::INFINITY), settings.limits())
            }
            Aim::Working if is_wide(model) => (Goal::Tolerance(WIDE_TOLERANCE), limits),
            Aim::Working => {
                (Goal::Settled(WORKING_STEP.0 * self.sums.setup.dispersion(totals)), limits)
            }
        }
    }

    /// The objective at `theta` as the sample alone gives it, and the gap that its noise would
    /// leave.
    fn sample_objective(
        &self,
        theta: &[f64],
        measured: &Measured,
        penalty: &Regulariser,
    ) -> (f64, f64) {
        let alone: f64 = self.unsampled().map(|quadratic| quadratic.at(theta).0).sum();
        let variance =
            |i| self.variance_weight(i) * measured.leverage(i) * measured.score_square(i);
        let value =
            inner(&self.full_weights(), &measured.losses.deviance) + alone + penalty.value(theta);
        (value, 0.5 * self.sample.sampled().map(variance).sum::<f64>())
    }

    /// Measures the rows where `newton` has ended, and finds how the gradient that it used is
    /// wrong.
    fn look(
        &self,
        (task, basis): (Task, Basis),
        (newton, surrogate, penalty): (&Newton, &Surrogate, &Regulariser),
        control: &Control,
    ) -> Result<Findings> {
        let degrees_of_freedom = newton.degrees_of_freedom();
        let mut theta = newton.theta().to_vec();
        if matches!(task.aim, Aim::Answer(_)) && self.sums.pools.is_empty() {
            let totals = newton.point().totals;
            return Ok(Findings { theta, totals, degrees_of_freedom, ..Findings::default() });
        }
        let sketch = newton.sketch(task.sketch_vectors, task.settings.seed);
        let mut measured = self.measure(&theta, &sketch, control)?;
        if !total(&measured.losses.deviance).is_finite() {
            // The last step was not checked, and has gone too far for some row.
            theta.clone_from(&newton.point().theta);
            measured = self.measure(&theta, &sketch, control)?;
        }
        let square = |v: &[f64]| newton.precondition(v, control).map(|image| inner(v, &image));
        let totals = self.totals(&measured);
        let correction =
            self.correction(basis, (&theta, &measured), &surrogate.extra_weights, control)?;
        // James and Stein's factor: a correction that is mostly sampling noise is mostly left out.
        let (size, noise) = (
            square(&correction.gradient)?,
            correction.variance * (1.0 - 2.0 / degrees_of_freedom).max(0.0),
        );
        let trust = match basis {
            Basis::Sample => 1.0,
            Basis::Pools if size > noise && correction.is_finite() => 1.0 - noise / size,
            Basis::Pools => 0.0,
        };

        // The gradient that was used, less the one that would be now. The working ridge changes
        // too.
        let pull = |less: Regulariser| -> Vec<f64> {
            (0..theta.len()).map(|j| (penalty.l2[j] - less.l2[j]) * theta[j]).collect()
        };
        let mut slip =
            moved(&correction.last_extra_gradient, 1.0, &surrogate.quadratic.at(&theta).1);
        self.sums.quadratics().for_each(|part| add_scaled(-1.0, &part.at(&theta).1, &mut slip));
        add_scaled(-trust, &correction.gradient, &mut slip);
        add_scaled(1.0, &pull(self.penalty(task, &totals, &theta)), &mut slip);
        let remainder = 0.5 * square(&slip)?;
        Ok(Findings {
            theta,
            sketch,
            measured,
            correction,
            trust,
            totals,
            degrees_of_freedom,
            remainder,
        })
    }
}
