//! The quadratic model on columns of `X`, in which a gradient or a move costs one column.
//!
//! Coordinate descent crawls on correlated columns. So the intercept follows every move, as if they
//! were centred, and after each sweep the model is minimised over the span of the last few moves.

use std::collections::VecDeque;

use super::subproblem::{IsSmall, Subproblem, piece_end, sweep};
use crate::control::Control;
use crate::design::Row;
use crate::error::Result;
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, inner, weighted_dot};
use crate::linalg::{Factor, Symmetric, moved};
use crate::model::Regulariser;

/// The moves that are remembered. Without them a nearly saturated lasso takes five times as long.
const MEMORY: usize = 5;
/// The most moves on the support before every coordinate is looked at again.
const MOST_MOVES: usize = 10;
/// An extrapolation reads each value of a move about this many times. Short columns get several
/// sweeps for each, up to the second number, so that it is not the main cost.
const EXTRAPOLATION: (usize, usize) = (6, 3);
/// A move whose square is below this share of the largest so far may be rounding, in which the linear
/// predictors do not match the coordinates. Extrapolating along it would promise a false gain.
const ROUNDING: f64 = 1e-12;

pub(super) struct Coordinate<'a> {
    pub output: usize,
    pub column: Row<'a>,
    /// The column's mean under the rows' curvatures, if the intercept follows; else zero.
    pub mean: f64,
    /// The ridge and damping, and the whole curvature of the centred column with them.
    pub added: f64,
    pub curvature: f64,
    /// At the point from which the step is taken.
    pub gradient: f64,
}

/// The Hessian of a working set. A *move* is one vector: the change of each coordinate, of each
/// linear predictor, for softmax of each row's mean predictor under its probabilities, and of the
/// mean predictor over the rows. In that form moves add up, and the Hessian is diagonal.
pub(super) struct ColumnHessian<'a> {
    coordinates: Vec<Coordinate<'a>>,
    diagonal: Vec<f64>,
    /// Empty but for softmax.
    probabilities: &'a [Vec<f64>],
    rows: usize,
    /// Whether every row's weighted curvature is one, which saves reading them.
    is_unweighted: bool,
}

impl<'a> ColumnHessian<'a> {
    /// `curvatures` are the rows' for each output, and `weighted` the same times the rows' weights.
    /// `level` is the intercept's curvature, if it follows.
    pub(super) fn new(
        coordinates: Vec<Coordinate<'a>>,
        (curvatures, weighted): (&'a [Vec<f64>], &[Vec<f64>]),
        level: f64,
    ) -> Self {
        let (rows, probabilities) =
            (weighted[0].len(), if curvatures.len() > 1 { curvatures } else { &[] });
        let mut diagonal: Vec<f64> = coordinates.iter().map(|c| c.added).collect();
        weighted.iter().for_each(|part| diagonal.extend(part));
        let is_unweighted = diagonal[coordinates.len()..].iter().all(|&a| a == 1.0);
        if !probabilities.is_empty() {
            // A row's probabilities add up to one, so this is minus its weight.
            diagonal.extend((0..rows).map(|i| -weighted.iter().map(|part| part[i]).sum::<f64>()));
        }
        diagonal.push(-level);
        Self { coordinates, diagonal, probabilities, rows, is_unweighted }
    }

    /// Where this output's linear predictors begin in a move. The rows' means come as one more.
    fn start(&self, output: usize) -> usize {
        self.coordinates.len() + output * self.rows
    }

    /// Adds a change of coordinate `j` to a move.
    fn add(&self, j: usize, change: f64, to: &mut [f64]) {
        let Coordinate { output, column, mean, .. } = self.coordinates[j];
        to[j] += change;
        to[self.diagonal.len() - 1] += mean * change;
        dispatch!(|simd| column.add_to(simd, change, &mut to[self.start(output)..]));
        if let Some(probability) = self.probabilities.get(output) {
            let means = &mut to[self.start(self.probabilities.len())..];
            column.entries().for_each(|(i, x)| means[i] += change * probability[i] * x);
        }
    }

    /// Coordinate `j` of the Hessian times a move.
    fn product(&self, j: usize, with: &[f64]) -> f64 {
        let Coordinate { output, column, mean, added, .. } = self.coordinates[j];
        let (start, last) = (self.start(output), with.len() - 1);
        let along = |from: usize| {
            dispatch!(|simd| match self.is_unweighted {
                true => column.dot(simd, &with[from..]),
                false => column.weighted_dot(simd, &self.diagonal[start..], &with[from..]),
            })
        };
        let shared = match self.probabilities.len() {
            0 => -mean * self.diagonal[last] * with[last],
            classes => along(self.start(classes)),
        };
        added * with[j] + along(start) - shared
    }

    /// aᵀHb for two moves.
    fn form(&self, a: &[f64], b: &[f64]) -> f64 {
        dispatch!(|simd| weighted_dot(simd, a, &self.diagonal, b))
    }
}

pub(super) struct OnColumns<'a> {
    hessian: ColumnHessian<'a>,
    /// The whole move so far, and the last few, of which the newest is first.
    moved: Vec<f64>,
    recent: VecDeque<Vec<f64>>,
    /// The largest that the whole move's square has been.
    largest: f64,
}

impl<'a> OnColumns<'a> {
    pub(super) fn new(hessian: ColumnHessian<'a>) -> Self {
        Self {
            moved: vec![0.0; hessian.diagonal.len()],
            hessian,
            recent: VecDeque::new(),
            largest: 0.0,
        }
    }

    /// The change of the mean linear predictor, which the intercept is to undo.
    pub(super) fn mean_change(&self) -> f64 {
        self.moved[self.moved.len() - 1]
    }

    /// Minimises over the recent moves under the current signs, and returns the gain.
    fn extrapolate(&mut self, x: &mut [f64], penalty: &Regulariser) -> f64 {
        let Self { hessian, moved, recent, largest } = self;
        *largest = largest.max(hessian.form(moved, moved));
        for j in (0..x.len()).filter(|&j| !penalty.is_smooth_at(j, x[j])) {
            let moving = recent.iter_mut().filter(|past| past[j] != 0.0);
            moving.for_each(|past| hessian.add(j, -past[j], past));
        }
        let linear = |(j, c): (usize, &Coordinate)| c.gradient + penalty.l1[j].copysign(x[j]);
        let linear: Vec<f64> = hessian.coordinates.iter().enumerate().map(linear).collect();
        let downhill = |along: &[f64]| -inner(&linear, along) - hessian.form(moved, along);
        recent.retain(|past| hessian.form(past, past) > ROUNDING * *largest);
        if recent.is_empty() {
            return 0.0;
        }
        let form = Symmetric::from_fn(recent.len(), |a, b| hessian.form(&recent[a], &recent[b]));
        let shares = Factor::new(&form).solve(&Vec::from_iter(recent.iter().map(|m| downhill(m))));
        let mut best = vec![0.0; moved.len()];
        shares.iter().zip(&*recent).for_each(|(&share, past)| add_scaled(share, past, &mut best));

        // Coordinates that would pass a kink stop there. If that does not pay, the move is cut.
        let ends = (0..x.len()).map(|j| (j, piece_end(penalty, j, x[j], best[j])));
        let ends: Vec<_> = ends.filter(|(_, (_, reached_at))| *reached_at <= 1.0).collect();
        let first = ends.iter().map(|(_, (_, reached_at))| *reached_at).fold(1.0, f64::min);
        for length in [1.0, first.sqrt(), first] {
            let mut step: Vec<f64> = best.iter().map(|v| length * v).collect();
            let stopped = || ends.iter().filter(|(_, (_, reached_at))| *reached_at <= length);
            stopped().for_each(|&(j, (end, _))| hessian.add(j, end - x[j] - step[j], &mut step));
            let gain = downhill(&step) - 0.5 * hessian.form(&step, &step);
            if gain > 0.0 && gain.is_finite() {
                add_scaled(1.0, &step[..x.len()], x);
                stopped().for_each(|&(j, (end, _))| x[j] = end);
                add_scaled(1.0, &step, moved);
                add_scaled(1.0, &step, &mut recent[0]);
                return gain;
            }
        }
        0.0
    }
}

impl Subproblem for OnColumns<'_> {
    fn curvature(&self, j: usize) -> f64 {
        self.hessian.coordinates[j].curvature
    }

    fn gradient(&self, j: usize) -> f64 {
        self.hessian.coordinates[j].gradient + self.hessian.product(j, &self.moved)
    }

    fn shift(&mut self, j: usize, change: f64) {
        self.hessian.add(j, change, &mut self.moved);
    }

    fn descend(
        &mut self,
        (x, penalty): (&mut [f64], &Regulariser),
        support: Vec<usize>,
        is_small: IsSmall,
        control: &Control,
    ) -> Result<f64> {
        let length = |&j: &usize| self.hessian.coordinates[j].column.values().len();
        let cells: usize = support.iter().map(length).sum();
        let sweeps = (EXTRAPOLATION.0 * self.moved.len()).div_ceil(cells + 1).min(EXTRAPOLATION.1);
        self.largest = self.largest.max(self.hessian.form(&self.moved, &self.moved));
        let mut total = 0.0;
        for _ in 0..MOST_MOVES {
            let before = self.moved.clone();
            let mut gain: f64 = (0..sweeps).map(|_| sweep(self, x, penalty, &support)).sum();
            self.recent.truncate(MEMORY - 1);
            self.recent.push_front(moved(&self.moved, -1.0, &before));
            gain += self.extrapolate(x, penalty);
            total += gain;
            if is_small(MEMORY as f64 * gain, total) {
                break;
            }
            control.poll()?;
        }
        Ok(total)
    }
}
