//! Coordinate descent on a linear model, with the linear predictors kept up to date.

use super::MAX_ITER;
use super::proximal::Composite;
use crate::control::{Control, setters};
use crate::design::Columns;
use crate::error::{Error, Result};
use crate::kernels::dispatch;
use crate::kernels::vector::largest_and_total;
use crate::memory::ensure_room;
use crate::model::{FiniteSum, Glm, Losses, Structure};
use crate::optim::{
    Length, Method, ROUNDING, Solution, Status, Stopping, bracket, solver, stride_for,
};
use crate::sampling::{Coordinates, Generator, Purpose, RowOrder, RowSampler, generator};

/// Judging the iterate costs about a sweep, so it is done after this many.
const SWEEPS_PER_CHECK: usize = 4;
/// A coordinate is at its minimum when Newton's correction is this share of its move.
const NEGLIGIBLE: f64 = 1e-9;
/// The numbers that an update touches for each entry of its column.
const CELLS_PER_ENTRY: usize = 8;

/// Which coordinate moves next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CoordinateOrder {
    /// First to last, again and again.
    #[default]
    Cyclic,
    /// Uniformly at random.
    Uniform,
    /// A fresh permutation for each sweep.
    Permuted,
    /// At random, in proportion to Lⱼ.
    Importance,
    /// The one whose 1/Lⱼ step gains most. Choosing it costs a pass over the data.
    GaussSouthwell,
}

/// How far a coordinate moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CoordinateUpdate {
    /// To the minimum along it.
    Exact,
    /// By a proximal gradient step of 1/Lⱼ, which needs a loss of bounded curvature.
    Gradient,
}

/// Moves one coordinate of a [`Glm`] in each iteration, at the cost of one column.
///
/// It works on a column-major copy of `X`, and makes at most 10 000 sweeps by default.
#[derive(Clone, Debug, Default)]
pub struct CoordinateDescent {
    stopping: Stopping,
    order: CoordinateOrder,
    update: Option<CoordinateUpdate>,
    seed: u64,
}

impl CoordinateDescent {
    setters! {
        /// Which coordinate moves next.
        order: CoordinateOrder,
        /// How far it moves: by default a gradient step if Lⱼ exists, else to the minimum.
        update: CoordinateUpdate,
        /// The seed of a random order; 0 by default.
        seed: u64,
    }
    super::stopping_setters!();

    fn run(&self, problem: &dyn FiniteSum, x: Vec<f64>, control: &Control) -> Result<Solution> {
        let Structure::Linear(glm) = problem.structure() else {
            let what = "an objective that is not a GLM, and so has no linear predictors to keep";
            let other = "use minimize, or scors with the uniform direction";
            return Err(Error::unsupported("coordinate_descent", what, other));
        };
        let sweep = x.len() as u64;
        self.stopping.run(problem, Sweeps::new(self, glm, x, control)?, MAX_ITER * sweep, control)
    }
}

solver!(CoordinateDescent, name: "coordinate_descent");

enum Picker {
    Sweep(RowSampler),
    Random(Coordinates, Generator),
    Greedy,
}

struct Sweeps<'a> {
    glm: &'a Glm<'a>,
    objective: Composite<'a>,
    columns: Columns,
    /// Lⱼ. For a loss without a curvature bound, the column's mean square stands in.
    smoothness: Vec<f64>,
    exact: bool,
    picker: Picker,
    x: Vec<f64>,
    /// The linear predictors: one run of rows for each output.
    eta: Vec<f64>,
    /// The linear predictors, responses and losses of one column's rows.
    scratch: (Vec<f64>, Vec<f64>, Losses),
    /// The iterate at the last check, and the iterations until the next.
    checked: Vec<f64>,
    until_check: usize,
}

impl<'a> Sweeps<'a> {
    fn new(
        options: &CoordinateDescent,
        glm: &'a Glm,
        x: Vec<f64>,
        control: &Control,
    ) -> Result<Self> {
        let (data, family, width) = (&glm.data, glm.model.family, glm.model.width());
        let (bound, dim, seed) = (family.facts().curvature_bound, x.len(), options.seed);
        let exact = options.update.map_or(bound.is_none(), |how| how == CoordinateUpdate::Exact);
        if bound.is_none() && !exact {
            let what = format!("the {family:?} family, whose curvature has no bound");
            return Err(Error::unsupported("coordinate gradient steps", what, "use exact updates"));
        }
        let objective = Composite::new(glm, &x, options.stopping.tol()?);
        let (mut columns, all) = (Columns::default(), Vec::from_iter(0..width));
        columns.fetch(&data.x, &glm.model.standardisation, &all, control)?;
        let smoothness = Vec::from_iter((0..dim).map(|j| {
            let squares = columns.get(j % width).entries().map(|(i, x)| data.weight(i) * x * x);
            bound.unwrap_or(1.0) * squares.sum::<f64>() / glm.total_weight + objective.penalty.l2[j]
        }));
        if !smoothness.iter().sum::<f64>().is_finite() {
            return Err(Error::overflow());
        }
        let sweep = |order| RowSampler::new(dim, order, seed).map(Picker::Sweep);
        let random = |law| Picker::Random(law, generator(seed, Purpose::Directions));
        let picker = match options.order {
            CoordinateOrder::Cyclic => sweep(RowOrder::Sequential)?,
            CoordinateOrder::Permuted => sweep(RowOrder::Shuffled)?,
            CoordinateOrder::GaussSouthwell => Picker::Greedy,
            CoordinateOrder::Importance if smoothness.iter().any(|l| l.is_normal()) => {
                random(Coordinates::weighted(smoothness.clone())?)
            }
            _ => random(Coordinates::Uniform(dim)),
        };
        // Each is held with its gathered copy, its score and its curvature.
        let count = 4.0 * data.len() as f64 * family.outputs() as f64;
        ensure_room("the linear predictors", count, "use minimize")?;
        let (eta, scratch, checked, until_check) = Default::default();
        let mut sweeps = Self {
            glm,
            objective,
            columns,
            smoothness,
            exact,
            picker,
            x,
            eta,
            scratch,
            checked,
            until_check,
        };
        sweeps.refresh();
        Ok(sweeps)
    }

    /// Recomputes the linear predictors, which otherwise keep the rounding errors of a far start.
    fn refresh(&mut self) {
        let (data, outputs) = (&self.glm.data, self.glm.model.family.outputs());
        let offsets = |k| (0..data.len()).map(move |i| data.offset_at(i, k, outputs));
        self.eta = (0..outputs).flat_map(offsets).collect();
        (0..self.x.len()).for_each(|j| self.shift(j, self.x[j]));
        (self.checked, self.until_check) = (self.x.clone(), SWEEPS_PER_CHECK * self.x.len());
    }

    fn shift(&mut self, j: usize, change: f64) {
        let width = self.glm.model.width();
        let eta = &mut self.eta[j / width * self.glm.data.len()..];
        if change != 0.0 {
            dispatch!(|simd| self.columns.get(j % width).add_to(simd, change, eta));
        }
    }

    /// The smooth part's first and second derivatives along coordinate `j`, if that were `value`.
    fn derivatives(&mut self, j: usize, value: f64) -> (f64, f64) {
        let Glm { data, model, total_weight, .. } = self.glm;
        let (output, column) = (j / model.width(), self.columns.get(j % model.width()));
        let (eta, y, losses) = &mut self.scratch;
        eta.clear();
        for (k, all) in self.eta.chunks_exact(data.len()).enumerate() {
            let change = if k == output { value - self.x[j] } else { 0.0 };
            eta.extend(column.entries().map(|(i, x)| all[i] + change * x));
        }
        y.clear();
        y.extend(column.entries().map(|(i, _)| data.y[i]));
        if !y.is_empty() {
            model.family.evaluate(eta, y, losses);
        }
        let (mut first, mut second, l2) = (0.0, 0.0, self.objective.penalty.l2[j]);
        for (at, (i, x)) in (output * y.len()..).zip(column.entries()) {
            let (w, a) = (data.weight(i), losses.curvature[at]);
            if w > 0.0 {
                first += w * x * losses.score[at];
                second += w * x * x * if model.family.outputs() > 1 { a * (1.0 - a) } else { a };
            }
        }
        (first / total_weight + l2 * value, second / total_weight + l2)
    }

    /// Where a proximal gradient step of 1/Lⱼ takes coordinate `j`.
    fn gradient_step(&mut self, j: usize) -> f64 {
        let (derivative, penalty) = (self.derivatives(j, self.x[j]).0, &self.objective.penalty);
        penalty.proximal(j, self.x[j], derivative, self.smoothness[j].max(f64::MIN_POSITIVE))
    }

    /// The optimality residual of coordinate `j` at `value`, and where Newton's step leads from
    /// there.
    fn newton_step(&mut self, j: usize, value: f64) -> (f64, f64) {
        let ((derivative, curvature), penalty) =
            (self.derivatives(j, value), &self.objective.penalty);
        let next = penalty.proximal(j, value, derivative, curvature.max(f64::MIN_POSITIVE));
        (penalty.violation(j, value, derivative), next)
    }

    /// The next value of coordinate `j`. The exact one is found by Newton's method in a bracket.
    fn update(&mut self, j: usize) -> Result<f64> {
        if !self.exact || self.smoothness[j] == 0.0 {
            return Ok(self.gradient_step(j));
        }
        let (start, mut found) = (self.x[j], self.x[j]);
        let (residual, next) = self.newton_step(j, start);
        if residual == 0.0 || next == start || !residual.is_finite() {
            return Ok(start);
        }
        // Where the loss is flat Newton's step is huge, so begin within the coordinate's own scale.
        let scale = start.abs().max(self.smoothness[j].sqrt().recip());
        let sign = -residual.signum();
        bracket((next - start).abs().min(scale), |length| {
            let value = start + sign * length;
            let (residual, next) = self.newton_step(j, value);
            let guess = Some(sign * (next - start));
            if (next - value).abs() <= NEGLIGIBLE * length + ROUNDING * value.abs() {
                found = next;
                Ok(Length::Right)
            } else if sign * residual <= 0.0 {
                found = value;
                Ok(if residual == 0.0 { Length::Right } else { Length::Short(guess) })
            } else {
                Ok(Length::Long(guess))
            }
        })?;
        Ok(found)
    }

    fn pick(&mut self, control: &Control) -> Result<usize> {
        match &mut self.picker {
            Picker::Sweep(order) => return Ok(order.draw()),
            Picker::Random(law, rng) => return Ok(law.draw(rng).0),
            Picker::Greedy => {}
        }
        let mut gains = vec![0.0; self.x.len()];
        for (j, gain) in gains.iter_mut().enumerate() {
            *gain = (self.gradient_step(j) - self.x[j]) * self.smoothness[j].sqrt();
            control.poll()?;
        }
        Ok(dispatch!(|simd| largest_and_total(simd, &gains, 0)).0)
    }
}

impl Method for Sweeps<'_> {
    fn advance(&mut self, count: u64, control: &Control) -> Result<Option<Status>> {
        for _ in 0..count {
            let j = self.pick(control)?;
            let next = self.update(j)?;
            self.shift(j, next - self.x[j]);
            self.x[j] = next;
        }
        self.until_check -= count as usize;
        if self.until_check > 0 {
            return Ok(None);
        }
        // A random order may have missed the coordinates that can still move, so try them all.
        let stuck = self.x == self.checked
            && (0..self.x.len()).all(|j| self.update(j).is_ok_and(|next| next == self.x[j]));
        self.refresh();
        self.objective.check(&self.objective.at(self.x.clone(), control)?, stuck, control)
    }

    fn stride(&self) -> u64 {
        let x = &self.glm.data.x;
        let entries = x.nrows() * (x.row_length() + 1) / (x.ncols() + 1);
        stride_for(CELLS_PER_ENTRY * entries).min(self.until_check as u64)
    }

    fn estimate(&self) -> Vec<f64> {
        self.x.clone()
    }
}
