//! The quadratic model of an L1 fit on columns of `X`, in which a slope or a move costs one column.
//!
//! Coordinate descent crawls on correlated columns. Two things speed it up without reading any
//! more of them: the intercept follows every move exactly, as if the columns were centred, and
//! after a sweep the model is minimised over the span of the last few moves.

use std::collections::VecDeque;

use super::lasso::{Model, sweep};
use crate::data::Row;
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, inner, weighted_dot};
use crate::linalg::{Factor, Symmetric, moved};
use crate::{Control, Result};

/// Moves that are remembered, and the most that are made before every coordinate is looked at.
const MEMORY: usize = 5;
const MOST_MOVES: usize = 10;

pub(super) struct Coordinate<'a> {
    pub output: usize,
    pub column: Row<'a>,
    /// The column's mean under the rows' curvatures, if the intercept follows; else zero.
    pub centre: f64,
    /// Of the centred column, and with the ridge.
    pub curvature: f64,
}

/// A move is one vector: the change of each coordinate, of each margin, of each row's mean margin
/// under its probabilities (for softmax), and of the mean of all margins. In that form moves add
/// up, and the Hessian is diagonal.
pub(super) struct Space<'a> {
    coordinates: Vec<Coordinate<'a>>,
    hessian: Vec<f64>,
    /// Empty but for softmax.
    probabilities: &'a [Vec<f64>],
    rows: usize,
    /// Whether every row's curvature is one, which saves reading them.
    unweighted: bool,
}

impl<'a> Space<'a> {
    /// `curvatures` has a vector for each output, and `level` is the intercept's, if it follows.
    pub(super) fn new(
        coordinates: Vec<Coordinate<'a>>,
        ridge: Vec<f64>,
        (curvatures, weights): (&'a [Vec<f64>], Option<&[f64]>),
        level: f64,
    ) -> Self {
        let (rows, softmax, mut hessian) = (curvatures[0].len(), curvatures.len() > 1, ridge);
        let means = vec![-1.0; if softmax { rows } else { 0 }];
        for part in curvatures.iter().chain([&means]) {
            match weights {
                Some(weights) => hessian.extend(part.iter().zip(weights).map(|(a, w)| a * w)),
                None => hessian.extend_from_slice(part),
            }
        }
        let unweighted = hessian[coordinates.len()..].iter().all(|&a| a == 1.0);
        hessian.push(-level);
        let probabilities = if softmax { curvatures } else { &[] };
        Self { coordinates, hessian, probabilities, rows, unweighted }
    }

    /// Where the margins of this output begin. The rows' means come as one output more.
    fn start(&self, output: usize) -> usize {
        self.coordinates.len() + output * self.rows
    }

    /// Adds a change of coordinate `j` to a move.
    fn add(&self, j: usize, change: f64, to: &mut [f64]) {
        let Coordinate { output, column, centre, .. } = self.coordinates[j];
        to[j] += change;
        to[self.hessian.len() - 1] += centre * change;
        dispatch!(|simd| column.add_to(simd, change, &mut to[self.start(output)..]));
        if let Some(probability) = self.probabilities.get(output) {
            let means = &mut to[self.start(self.probabilities.len())..];
            column.entries().for_each(|(i, x)| means[i] += change * probability[i] * x);
        }
    }

    /// How much a move changes the slope of coordinate `j`.
    fn response(&self, j: usize, to: &[f64]) -> f64 {
        let Coordinate { output, column, centre, .. } = self.coordinates[j];
        let (start, last) = (self.start(output), to.len() - 1);
        let along = |start_of_values: usize| {
            let (weights, values) = (&self.hessian[start..], &to[start_of_values..]);
            dispatch!(|simd| match self.unweighted {
                true => column.dot(simd, values),
                false => column.weighted_dot(simd, weights, values),
            })
        };
        let shared = match self.probabilities.len() {
            0 => -centre * self.hessian[last] * to[last],
            classes => along(self.start(classes)),
        };
        self.hessian[j] * to[j] + along(start) - shared
    }

    fn product(&self, a: &[f64], b: &[f64]) -> f64 {
        dispatch!(|simd| weighted_dot(simd, a, &self.hessian, b))
    }
}

pub(super) struct OnColumns<'a> {
    space: Space<'a>,
    /// The slopes at the start, and the whole move since.
    gradient: Vec<f64>,
    travelled: Vec<f64>,
    recent: VecDeque<Vec<f64>>,
}

impl<'a> OnColumns<'a> {
    pub(super) fn new(space: Space<'a>, gradient: Vec<f64>) -> Self {
        let travelled = vec![0.0; space.hessian.len()];
        Self { space, gradient, travelled, recent: VecDeque::new() }
    }

    /// The change of the mean margin, which the intercept is to undo.
    pub(super) fn drift(&self) -> f64 {
        self.travelled[self.travelled.len() - 1]
    }

    /// Minimises over the recent moves under the current signs, and returns the objective's fall.
    fn extrapolate(&mut self, x: &mut [f64], l1: &[f64]) -> f64 {
        let Self { space, gradient, travelled, recent } = self;
        for past in recent.iter_mut() {
            for j in (0..x.len()).filter(|&j| x[j] == 0.0 && l1[j] > 0.0) {
                if past[j] != 0.0 {
                    space.add(j, -past[j], past);
                }
            }
        }
        let linear: Vec<f64> = (0..x.len()).map(|j| gradient[j] + l1[j].copysign(x[j])).collect();
        let pull = |along: &[f64]| -inner(&linear, along) - space.product(travelled, along);
        let pulls: Vec<f64> = recent.iter().map(|past| pull(past)).collect();
        let curvature =
            Symmetric::from_fn(recent.len(), |a, b| space.product(&recent[a], &recent[b]));
        let mut best = vec![0.0; travelled.len()];
        for (share, past) in Factor::new(&curvature).solve(&pulls).into_iter().zip(&*recent) {
            add_scaled(share, past, &mut best);
        }

        // Coordinates that would change sign stop at zero; if that does not pay, the move is cut.
        let crossings = (0..x.len()).filter(|&j| l1[j] > 0.0 && best[j] * x[j] < 0.0);
        let crossings: Vec<_> = crossings.map(|j| (j, -x[j] / best[j])).collect();
        let first = crossings.iter().map(|&(_, at)| at).fold(1.0, f64::min);
        for length in [1.0, first.sqrt(), first] {
            let mut step: Vec<f64> = best.iter().map(|v| length * v).collect();
            for &(j, _) in crossings.iter().filter(|(_, at)| *at <= length) {
                space.add(j, -x[j] - step[j], &mut step);
                step[j] = -x[j];
            }
            let gained = pull(&step) - 0.5 * space.product(&step, &step);
            if gained > 0.0 && gained.is_finite() {
                add_scaled(1.0, &step[..x.len()], x);
                add_scaled(1.0, &step, travelled);
                recent.iter_mut().take(1).for_each(|last| add_scaled(1.0, &step, last));
                return gained;
            }
        }
        0.0
    }
}

impl Model for OnColumns<'_> {
    fn curvature(&self, j: usize) -> f64 {
        self.space.coordinates[j].curvature
    }

    fn slope(&self, j: usize) -> f64 {
        self.gradient[j] + self.space.response(j, &self.travelled)
    }

    fn shift(&mut self, j: usize, change: f64) {
        self.space.add(j, change, &mut self.travelled);
    }

    fn polish(
        &mut self,
        x: &mut [f64],
        l1: &[f64],
        support: &[usize],
        is_small: &dyn Fn(f64, f64) -> bool,
        control: &Control,
    ) -> Result<f64> {
        // Short columns get several sweeps, so that extrapolating is not the main cost.
        let cells: usize =
            support.iter().map(|&j| self.space.coordinates[j].column.values().len()).sum();
        let sweeps = (6 * self.travelled.len()).div_ceil(cells + 1).min(3);
        let mut total = 0.0;
        for _ in 0..MOST_MOVES {
            let before = self.travelled.clone();
            let mut gained: f64 = (0..sweeps).map(|_| sweep(self, x, l1, support)).sum();
            self.recent.truncate(MEMORY - 1);
            self.recent.push_front(moved(&self.travelled, -1.0, &before));
            gained += self.extrapolate(x, l1);
            total += gained;
            if is_small(gained, total) {
                break;
            }
            control.poll()?;
        }
        Ok(total)
    }
}
