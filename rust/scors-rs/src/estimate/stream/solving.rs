//! The estimate from a stream's sums and kept rows.
//!
//! The corrected gradient is no convex function's, so it is solved in rounds. Each round minimises a
//! convex surrogate that has that gradient at the current point and at least its curvature: the
//! pools' quadratics, a linear term, and the kept rows' own losses with extra weights.

use super::correction::{Correction, Kept, Measured};
use super::is_wide;
use super::sample::reweighted;
use super::sums::{Sums, zero_quadratic};
use crate::control::Control;
use crate::design::Dataset;
use crate::error::{Error, Result};
use crate::estimate::Estimator;
use crate::kernels::vector::{add_scaled, inner, total};
use crate::linalg::{Symmetric, moved};
use crate::model::{Curvature, Query, Regulariser, Rows, Totals, summarise};
use crate::newton::{
    Goal, InMemory, Limits, Newton, Objective, Optimum, Quadratic, Start, choose_step,
};
use crate::sampling::mix;

/// A working estimate is only a point to expand about, and needs to be within this many noise floors.
/// An answer needs to be within the second number, or that share of its own sampling error.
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
/// Lifting the working ridge would move a typical linear predictor by about one in a separated
/// direction, and by far less than this in any other.
const SEPARATED_CHANGE: f64 = 0.2;

/// What a solve is for.
#[derive(Clone, Copy)]
pub(super) enum Aim<'a> {
    /// A point to expand about, under the working ridge.
    Working,
    /// The answer. Only these separated parameters have the working ridge.
    Answer(&'a [usize]),
}

pub(super) struct Solved {
    /// Of the last surrogate.
    pub optimum: Optimum,
    pub surrogate: Surrogate,
    /// The kept rows and the correction at the optimum. They are empty for an answer without pools.
    pub measured: Measured,
    pub correction: Correction,
    pub sketch: Vec<f64>,
    pub trust: f64,
    /// Estimates for all rows.
    pub totals: Totals,
    pub degrees_of_freedom: f64,
    /// What further rounds could still gain.
    pub remainder: f64,
    pub may_be_separated: bool,
}

pub(super) struct Surrogate {
    pub quadratic: Quadratic,
    /// What the kept rows' weights are raised by, or nothing.
    pub extra_weights: Vec<f64>,
}

impl Sums {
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
    /// The weight of every row so far.
    pub(super) fn total_weight(&self) -> f64 {
        total(self.weights()) + self.sums.quadratics().map(|q| q.totals.weight).sum::<f64>()
    }

    /// The rows so far, counted by how even their weights are.
    pub(super) fn total_rows(&self) -> f64 {
        let gone = self.sums.quadratics().map(|quadratic| quadratic.totals.weight_squares);
        self.total_weight().powi(2) / (inner(self.weights(), self.weights()) + gone.sum::<f64>())
    }

    pub(super) fn measure(
        &self,
        theta: &[f64],
        sketch: &[f64],
        control: &Control,
    ) -> Result<Measured> {
        let (sketch, smoothing) = (sketch.to_vec(), self.sums.smoothing);
        let query = Query { sketch, smoothing, ..Query::at(theta) };
        Measured::new(self.model(), &self.data, &query, control)
    }

    /// Estimates for all rows. Those that no kept row stands for count as they were last seen.
    pub(super) fn totals(&self, measured: &Measured) -> Totals {
        let mut totals = measured.totals(self.weights(), &self.sample.marks.stands_for);
        let has_members = self.members.iter().map(|rows| !rows.is_empty()).chain([false]);
        let alone = self.sums.quadratics().zip(has_members).filter(|(_, has_members)| !has_members);
        alone.for_each(|(quadratic, _)| totals.add(&quadratic.totals));
        totals
    }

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
        Start { theta, smoothing, ..Start::cold(setup, seed) }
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

    fn penalty(
        &self,
        settings: &Estimator,
        aim: Aim,
        totals: &Totals,
        theta: &[f64],
    ) -> Regulariser {
        let (setup, weight) = (&self.sums.setup, self.total_weight());
        let Aim::Answer(separated) = aim else {
            return setup.working_regulariser(settings.penalty, weight, totals, theta);
        };
        let mut penalty = setup.regulariser(settings.penalty, weight);
        if !separated.is_empty() {
            let guessed = setup.with_guessed_spreads();
            let working = guessed.working_regulariser(settings.penalty, weight, totals, theta);
            separated.iter().for_each(|&j| penalty.l2[j] = working.l2[j]);
        }
        penalty
    }

    /// Solves from `start`, with this many vectors for the leverages.
    pub(super) fn solve(
        &self,
        (settings, aim): (&Estimator, Aim),
        mut start: Start,
        sketch_vectors: usize,
        control: &Control,
    ) -> Result<Solved> {
        let (sums, model, is_working) = (self.sums, self.model(), matches!(aim, Aim::Working));
        let (mut trust, mut totals, mut correction) =
            (sums.trust, sums.totals, Correction::default());
        if trust > 0.0 && !sums.pools.is_empty() {
            let measured = self.measure(&start.theta, &sums.sketch, control)?;
            correction = self.correction((&start.theta, &measured), &[], control)?;
        }
        trust = if correction.is_finite() { trust } else { 0.0 };
        let mut penalty = self.penalty(settings, aim, &totals, &start.theta);
        let (seed, mut iterations) = (start.seed, 0);
        for round in 1.. {
            let surrogate = self.surrogate(&start.theta, &correction, trust);
            let (goal, limits) = match (is_working, is_wide(model)) {
                (false, _) => {
                    (Goal::exact(settings.tol, model.dim(), f64::INFINITY), settings.limits())
                }
                (true, wide) => (
                    match wide {
                        true => Goal::Tolerance(WIDE_TOLERANCE),
                        false => Goal::Settled(WORKING_STEP.0 * sums.setup.dispersion(&totals)),
                    },
                    Limits { max_iter: Some(WORKING_STEP.1), ..Limits::default() },
                ),
            };
            let rows = self.with_extra(&surrogate.extra_weights);
            let past = sums.quadratics().next().map(|_| &surrogate.quadratic);
            let check = |newton: &Newton| {
                let mut round = Round::unchecked(newton);
                if is_working || !sums.pools.is_empty() {
                    round.sketch = newton.sketch(sketch_vectors, mix(settings.seed, 0));
                    self.check(&mut round, (newton, &surrogate), control)?;
                    self.check_penalty(&mut round, (settings, aim), (newton, &penalty), control)?;
                }
                Ok(round)
            };
            let (mut optimum, found) =
                self.newton((&rows, past, penalty.clone()), (start, goal, limits), control, check)?;
            iterations += optimum.solution.n_iter;
            let Round {
                theta,
                sketch,
                measured,
                degrees_of_freedom,
                remainder,
                may_be_separated,
                ..
            } = found;
            (correction, trust, totals) = (found.correction, found.trust, found.totals);
            let floor = 0.5 * degrees_of_freedom * sums.setup.dispersion(&totals);
            let (tolerance, most) = match is_working {
                true => (WORKING_FLOORS * floor, MOST_ROUNDS.0),
                false => (ANSWER_FLOORS.0 * floor, MOST_ROUNDS.1),
            };
            if remainder <= tolerance.max(ANSWER_FLOORS.1 * correction.variance) || round == most {
                (optimum.theta, optimum.solution.n_iter) = (theta, iterations);
                return Ok(Solved {
                    optimum,
                    surrogate,
                    measured,
                    correction,
                    sketch,
                    trust,
                    totals,
                    degrees_of_freedom,
                    remainder,
                    may_be_separated,
                });
            }
            penalty = self.penalty(settings, aim, &totals, &theta);
            let smoothing = optimum.point.smoothing;
            start = Start { theta, smoothing, ..Start::cold(&sums.setup, mix(seed, round as u64)) };
        }
        Err(Error::overflow())
    }

    /// Measures the rows at the surrogate's minimum, and finds how its gradient is wrong there.
    fn check(
        &self,
        round: &mut Round,
        (newton, used): (&Newton, &Surrogate),
        control: &Control,
    ) -> Result<()> {
        round.measured = self.measure(&round.theta, &round.sketch, control)?;
        if !total(&round.measured.losses.deviance).is_finite() {
            // The last step was not checked, and has gone too far for some row.
            round.theta.clone_from(&newton.point().theta);
            round.measured = self.measure(&round.theta, &round.sketch, control)?;
        }
        round.totals = self.totals(&round.measured);
        let correction =
            self.correction((&round.theta, &round.measured), &used.extra_weights, control)?;
        // James and Stein's factor: a correction that is mostly sampling noise is mostly left out.
        let size =
            inner(&correction.gradient, &newton.precondition(&correction.gradient, control)?);
        let noise = correction.variance * (1.0 - 2.0 / round.degrees_of_freedom).max(0.0);
        round.trust = if size > noise && correction.is_finite() { 1.0 - noise / size } else { 0.0 };

        round.slip =
            moved(&correction.last_extra_gradient, 1.0, &used.quadratic.at(&round.theta).1);
        self.sums
            .quadratics()
            .for_each(|part| add_scaled(-1.0, &part.at(&round.theta).1, &mut round.slip));
        if round.trust > 0.0 {
            add_scaled(-round.trust, &correction.gradient, &mut round.slip);
        }
        round.correction = correction;
        Ok(())
    }

    /// Adds the change of the working ridge, which follows the estimate, and sums up the round.
    fn check_penalty(
        &self,
        round: &mut Round,
        (settings, aim): (&Estimator, Aim),
        (newton, used): (&Newton, &Regulariser),
        control: &Control,
    ) -> Result<()> {
        let (setup, theta) = (&self.sums.setup, &round.theta);
        let pull = |less: &Regulariser| -> Vec<f64> {
            (0..theta.len()).map(|j| (used.l2[j] - less.l2[j]) * theta[j]).collect()
        };
        add_scaled(1.0, &pull(&self.penalty(settings, aim, &round.totals, theta)), &mut round.slip);
        round.remainder = 0.5 * inner(&round.slip, &newton.precondition(&round.slip, control)?);
        let held_back = pull(&setup.regulariser(settings.penalty, self.total_weight()));
        let change = setup.max_predictor_change(&newton.precondition(&held_back, control)?);
        round.may_be_separated = change > SEPARATED_CHANGE;
        Ok(())
    }
}

impl Correction {
    fn is_finite(&self) -> bool {
        !self.gradient.is_empty()
            && (self.variance + total(&self.gradient) + total(&self.extra_gradient)).is_finite()
    }
}

/// What is found at the end of a round; see [`Solved`].
#[derive(Default)]
struct Round {
    theta: Vec<f64>,
    sketch: Vec<f64>,
    measured: Measured,
    correction: Correction,
    trust: f64,
    totals: Totals,
    degrees_of_freedom: f64,
    /// The gradient that the round solved for, less the one that it should have.
    slip: Vec<f64>,
    remainder: f64,
    may_be_separated: bool,
}

impl Round {
    fn unchecked(newton: &Newton) -> Self {
        let (theta, totals) = (newton.theta().to_vec(), newton.point().totals);
        Self { theta, totals, degrees_of_freedom: newton.degrees_of_freedom(), ..Self::default() }
    }
}
