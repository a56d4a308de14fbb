//! Coordinate descent on a linear model, with the linear predictors kept up to date.

use ndarray::ArrayView1;

use super::{Stopping, Tolerance, is_rounding};
use crate::control::{Control, setters};
use crate::design::Columns;
use crate::error::{Error, Result};
use crate::kernels::dispatch;
use crate::kernels::vector::soft_threshold;
use crate::linalg::norm;
use crate::model::{FiniteSum, Glm, Losses, Regulariser, Structure};
use crate::optim::{Method, Solution, Solver, Status, first_iterate, stride_for};
use crate::sampling::{Coordinates, Generator, Purpose, RowOrder, RowSampler, generator};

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
}

impl Solver for CoordinateDescent {
    fn solve_with(
        &self,
        problem: &dyn FiniteSum,
        x0: Option<ArrayView1<f64>>,
        control: &Control,
    ) -> Result<Solution> {
        let Structure::Linear(glm) = problem.structure() else {
            let what = "an objective that is not a GLM, and so has no predictors to keep";
            let other = "use minimize, or scors with the uniform direction";
            return Err(Error::unsupported("coordinate_descent", what, other));
        };
        let x = first_iterate(problem, x0, 0)?;
        let sweep = x.len() as u64;
        let mut method = Sweeps::new(self, glm, x, control)?;
        self.stopping.run(problem, &mut method, 10_000 * sweep, control)
    }
}

enum Picker {
    Sweep(RowSampler),
    Random(Coordinates, Generator),
    Greedy,
}

/// The linear predictors, and the loss as a function of one coordinate.
struct Predictors<'a> {
    glm: &'a Glm<'a>,
    columns: Columns,
    /// One run of rows for each output.
    z: Vec<f64>,
    gathered: (Vec<f64>, Vec<f64>),
    losses: Losses,
}

impl Predictors<'_> {
    fn shift(&mut self, j: usize, change: f64) {
        let width = self.glm.model.standardisation.width();
        let z = &mut self.z[j / width * self.glm.data.len()..];
        dispatch!(|simd| self.columns.get(j % width).add_to(simd, change, z));
    }

    /// The mean loss's first and second derivatives along coordinate `j`, moved by `change`.
    fn derivatives(&mut self, j: usize, change: f64) -> (f64, f64) {
        let (data, family) = (&self.glm.data, self.glm.model.family);
        let width = self.glm.model.standardisation.width();
        let (output, column) = (j / width, self.columns.get(j % width));
        let (z, y) = &mut self.gathered;
        z.clear();
        for (k, all) in self.z.chunks_exact(data.len()).enumerate() {
            let change = if k == output { change } else { 0.0 };
            z.extend(column.entries().map(|(i, x)| all[i] + change * x));
        }
        y.clear();
        y.extend(column.entries().map(|(i, _)| data.y[i]));
        if y.is_empty() {
            return (0.0, 0.0);
        }
        family.evaluate(z, y, &mut self.losses);
        let (mut first, mut second) = (0.0, 0.0);
        for (at, (i, x)) in (output * y.len()..).zip(column.entries()) {
            let (w, a) = (data.weight(i), self.losses.curvature[at]);
            if w > 0.0 {
                first += w * x * self.losses.score[at];
                second += w * x * x * if family.outputs() > 1 { a * (1.0 - a) } else { a };
            }
        }
        (first / self.glm.total_weight, second / self.glm.total_weight)
    }
}

struct Sweeps<'a> {
    predictors: Predictors<'a>,
    penalty: Regulariser,
    /// Lⱼ. For a loss without a curvature bound, the column's mean square stands in.
    smoothness: Vec<f64>,
    exact: bool,
    picker: Picker,
    x: Vec<f64>,
    since_check: usize,
    tolerance: Tolerance,
}

impl<'a> Sweeps<'a> {
    fn new(
        options: &CoordinateDescent,
        glm: &'a Glm,
        x: Vec<f64>,
        control: &Control,
    ) -> Result<Self> {
        let (data, family, width) =
            (&glm.data, glm.model.family, glm.model.standardisation.width());
        let bound = family.facts().curvature_bound;
        if bound.is_none() && options.update == Some(CoordinateUpdate::Gradient) {
            let what = format!("the {family:?} family, whose curvature has no bound");
            return Err(Error::unsupported("coordinate gradient steps", what, "use exact updates"));
        }
        let mut columns = Columns::default();
        columns.fetch(
            &data.x,
            &glm.model.standardisation,
            &(0..width).collect::<Vec<_>>(),
            control,
        )?;
        let penalty = Regulariser::of(glm);
        let smoothness: Vec<f64> = (0..x.len())
            .map(|j| {
                let squares: f64 =
                    columns.get(j % width).entries().map(|(i, x)| data.weight(i) * x * x).sum();
                bound.unwrap_or(1.0) * squares / glm.total_weight + penalty.l2[j]
            })
            .collect();
        if !smoothness.iter().sum::<f64>().is_finite() {
            return Err(Error::overflow());
        }
        let (dim, seed) = (x.len(), options.seed);
        let random = |law| Picker::Random(law, generator(seed, Purpose::Directions));
        let picker = match options.order {
            CoordinateOrder::Cyclic => {
                Picker::Sweep(RowSampler::new(dim, RowOrder::Sequential, seed)?)
            }
            CoordinateOrder::Permuted => {
                Picker::Sweep(RowSampler::new(dim, RowOrder::Shuffled, seed)?)
            }
            CoordinateOrder::Importance if smoothness.iter().any(|l| l.is_normal()) => {
                random(Coordinates::weighted(smoothness.clone())?)
            }
            CoordinateOrder::Uniform | CoordinateOrder::Importance => {
                random(Coordinates::Uniform(dim))
            }
            CoordinateOrder::GaussSouthwell => Picker::Greedy,
        };

        let (n, outputs) = (data.len(), family.outputs());
        crate::memory::ensure_room(
            "the predictors",
            4.0 * n as f64 * outputs as f64,
            "use minimize",
        )?;
        let z = (0..outputs * n).map(|at| data.offset_at(at % n, at / n, outputs)).collect();
        let mut predictors =
            Predictors { glm, columns, z, gathered: Default::default(), losses: Losses::default() };
        x.iter().enumerate().for_each(|(j, &x)| predictors.shift(j, x));
        let exact =
            options.update.map_or(bound.is_none(), |update| update == CoordinateUpdate::Exact);
        let tolerance = options.stopping.tolerance()?;
        let mut sweeps =
            Self { predictors, penalty, smoothness, exact, picker, x, since_check: 0, tolerance };
        sweeps.check(control)?;
        Ok(sweeps)
    }

    /// The smooth part's derivatives along coordinate `j`, if that were `value`.
    fn derivatives(&mut self, j: usize, value: f64) -> (f64, f64) {
        let (first, second) = self.predictors.derivatives(j, value - self.x[j]);
        (first + self.penalty.l2[j] * value, second + self.penalty.l2[j])
    }

    /// The minimum along `j` of the penalty plus a parabola that touches at `value`.
    fn proximal(&self, j: usize, value: f64, derivative: f64, curvature: f64) -> f64 {
        match curvature > 0.0 {
            true => soft_threshold(value - derivative / curvature, self.penalty.l1[j] / curvature),
            false if self.penalty.l1[j] > 0.0 => 0.0,
            false => value,
        }
    }

    /// √Lⱼ times the length of each coordinate's gradient step.
    fn residuals(&mut self, control: &Control) -> Result<Vec<f64>> {
        let dim = self.x.len();
        let residual = |j| {
            let (x, smoothness) = (self.x[j], self.smoothness[j]);
            let derivative = self.derivatives(j, x).0;
            control.poll()?;
            Ok((self.proximal(j, x, derivative, smoothness) - x).abs() * smoothness.sqrt())
        };
        (0..dim).map(residual).collect()
    }

    fn check(&mut self, control: &Control) -> Result<Option<Status>> {
        let residual = norm(&self.residuals(control)?);
        let size: f64 = self.x.iter().zip(&self.smoothness).map(|(x, l)| l * x * x).sum();
        Ok(self.tolerance.check(residual, is_rounding(residual, size.sqrt())))
    }

    /// Newton's method along `j`, kept inside a bracket of the minimum.
    fn minimum(&mut self, j: usize) -> f64 {
        let (mut low, mut high, mut value) = (f64::NEG_INFINITY, f64::INFINITY, self.x[j]);
        let unit = self.smoothness[j].sqrt().recip();
        let mut reach = value.abs().max(unit);
        for _ in 0..200 {
            let (derivative, curvature) = self.derivatives(j, value);
            let pull = self.penalty.violation(j, value, derivative);
            if pull == 0.0 {
                break;
            }
            let overshot = !pull.is_finite() && value > self.x[j] || pull.is_finite() && pull > 0.0;
            *(if overshot { &mut high } else { &mut low }) = value;
            let mut next = self.proximal(j, value, derivative, curvature.max(1e-300));
            if (next - value).abs() <= 1e-9 * (value - self.x[j]).abs() + 1e-15 * value.abs() {
                return next;
            }
            if !(low < next && next < high) {
                next = 0.5 * (low + high);
            }
            if next.is_nan() || (next - value).abs() > reach {
                next = value + if overshot { -reach } else { reach };
                reach *= 2.0;
            }
            if next == value {
                break;
            }
            value = next;
        }
        value
    }
}

impl Method for Sweeps<'_> {
    fn advance(&mut self, count: u64, control: &Control) -> Result<Option<Status>> {
        for _ in 0..count {
            let j = match &mut self.picker {
                Picker::Sweep(order) => order.draw(),
                Picker::Random(law, rng) => law.draw(rng).0,
                Picker::Greedy => {
                    let residuals = self.residuals(control)?;
                    dispatch!(|simd| crate::kernels::vector::largest_and_total(simd, &residuals, 0))
                        .0
                }
            };
            let next = if self.exact && self.smoothness[j] > 0.0 {
                self.minimum(j)
            } else {
                let derivative = self.derivatives(j, self.x[j]).0;
                self.proximal(j, self.x[j], derivative, self.smoothness[j])
            };
            if next != self.x[j] {
                self.predictors.shift(j, next - self.x[j]);
                self.x[j] = next;
            }
        }
        self.since_check = (self.since_check + count as usize) % self.check_every();
        if self.since_check == 0 { self.check(control) } else { Ok(None) }
    }

    fn stride(&self) -> u64 {
        let data = &self.predictors.glm.data;
        let cells = 8 * data.len() * (data.x.row_length() + 1) / (data.x.ncols() + 1);
        stride_for(cells).min((self.check_every() - self.since_check) as u64)
    }

    fn estimate(&self) -> Vec<f64> {
        self.x.clone()
    }
}

impl Sweeps<'_> {
    /// A check costs a sweep, so one follows every fourth.
    fn check_every(&self) -> usize {
        4 * self.x.len()
    }
}
