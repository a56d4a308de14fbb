//! The proximal Newton direction on a working set of columns, for L1 fits with many parameters.

use super::Newton;
use super::lasso::{self, Model};
use crate::data::Row;
use crate::kernels::dispatch;
use crate::linalg::conjugate_gradients;
use crate::objectives::glm::{Losses, newton_curvature};
use crate::{Control, Dataset, Result};

/// The set grows by its own size, or by this many coordinates if that is more.
const LEAST_GROWTH: usize = 100;

impl Newton<'_> {
    /// The direction, and whether the set took in every coordinate that breaks the KKT conditions.
    pub(super) fn working_set_direction(
        &mut self,
        data: &Dataset,
        control: &Control,
    ) -> Result<(Vec<f64>, bool)> {
        let (set, complete) = self.working_set();
        let (design, penalty) = (&self.problem.setup.design, &self.problem.penalty);
        let (n, width, outputs) = (data.len(), design.frame.width(), design.family.outputs());
        let mut wanted: Vec<usize> = set.iter().map(|j| j % width).collect();
        wanted.sort_unstable();
        wanted.dedup();
        self.columns.fetch(&data.x, &design.frame, &wanted, control)?;

        let theta: Vec<f64> = set.iter().map(|&j| self.point.theta[j]).collect();
        let columns: Vec<(usize, Row)> =
            set.iter().map(|j| (j / width, self.columns.get(j % width))).collect();
        let mut z: Vec<f64> =
            (0..outputs * n).map(|at| data.offset_at(at % n, at / n, outputs)).collect();
        for (&(k, column), &x) in columns.iter().zip(&theta).filter(|(_, x)| **x != 0.0) {
            dispatch!(|simd| column.add_to(simd, x, &mut z[k * n..]));
        }
        let mut losses = Losses::default();
        design.family.evaluate(&z, &data.y, &mut losses);
        newton_curvature(design.family, self.smoothing, &z, &data.y, &mut losses.curvature);
        let weighted = |(at, &a): (usize, &f64)| match data.weight(at % n) {
            0.0 => 0.0,
            weight => weight * a,
        };
        let weighted: Vec<f64> = losses.curvature.iter().enumerate().map(weighted).collect();

        let pick = |values: &[f64]| -> Vec<f64> { set.iter().map(|&j| values[j]).collect() };
        let mut model = OnColumns {
            weighted: columns
                .iter()
                .map(|&(k, c)| c.entries().map(|(i, x)| weighted[k * n + i] * x).collect())
                .collect(),
            columns,
            diagonal: pick(&self.point.rows.diagonal),
            l2: pick(&penalty.l2),
            state: State::new(pick(&self.point.gradient), outputs, n),
            probability: if outputs > 1 { losses.curvature } else { Vec::new() },
            n,
        };
        let found =
            lasso::minimise(&mut model, &theta, &pick(&penalty.l1), self.forcing(), control)?;
        let mut delta = vec![0.0; design.dim()];
        set.iter().zip(found).zip(theta).for_each(|((&j, new), old)| delta[j] = new - old);
        Ok((delta, complete))
    }

    /// The coordinates in the model, and those outside that would gain most by entering.
    fn working_set(&self) -> (Vec<usize>, bool) {
        let (theta, penalty) = (&self.point.theta, &self.problem.penalty);
        let (mut set, mut pressing) = (Vec::new(), Vec::new());
        for (j, (&x, &slope)) in theta.iter().zip(&self.point.gradient).enumerate() {
            if x != 0.0 || penalty.l1[j] == 0.0 {
                set.push(j);
            } else if slope.abs() > 0.9 * penalty.l1[j] {
                // Those nearly pressing come too, which saves a pass to fetch them later.
                let excess = slope.abs() - penalty.l1[j];
                pressing.push((excess / (self.point.rows.diagonal[j] + penalty.l2[j]).sqrt(), j));
            }
        }
        let room = set.len().max(LEAST_GROWTH);
        let mut complete = true;
        if pressing.len() > room {
            complete = pressing.select_nth_unstable_by(room, |a, b| b.0.total_cmp(&a.0)).1.0 <= 0.0;
            pressing.truncate(room);
        }
        set.extend(pressing.iter().map(|&(_, j)| j));
        set.sort_unstable();
        (set, complete)
    }
}

/// A point of the model, as its change from the start.
struct State {
    /// The starting gradient, plus the ridge's response to the change.
    gradient: Vec<f64>,
    /// The change of each margin and, for softmax, its mean under each row's probabilities.
    margins: Vec<f64>,
    means: Vec<f64>,
}

impl State {
    fn new(gradient: Vec<f64>, outputs: usize, n: usize) -> Self {
        Self {
            gradient,
            margins: vec![0.0; outputs * n],
            means: vec![0.0; if outputs > 1 { n } else { 0 }],
        }
    }
}

/// The quadratic model, in which a slope or a move costs one column.
struct OnColumns<'a> {
    /// Each coordinate's output and column, and the column's values times the rows' curvatures.
    columns: Vec<(usize, Row<'a>)>,
    weighted: Vec<Vec<f64>>,
    diagonal: Vec<f64>,
    l2: Vec<f64>,
    probability: Vec<f64>,
    n: usize,
    state: State,
}

impl Model for OnColumns<'_> {
    fn curvature(&self, j: usize) -> f64 {
        self.diagonal[j] + self.l2[j]
    }

    fn slope(&self, j: usize) -> f64 {
        let ((k, column), state) = (self.columns[j], &self.state);
        let weighted = match column {
            Row::Dense(_) => Row::Dense(&self.weighted[j]),
            Row::Sparse(rows, _) => Row::Sparse(rows, &self.weighted[j]),
        };
        dispatch!(|simd| {
            let shared =
                if state.means.is_empty() { 0.0 } else { weighted.dot(simd, &state.means) };
            state.gradient[j] + weighted.dot(simd, &state.margins[k * self.n..]) - shared
        })
    }

    fn shift(&mut self, j: usize, change: f64) {
        let ((k, column), state) = (self.columns[j], &mut self.state);
        state.gradient[j] += self.l2[j] * change;
        dispatch!(|simd| column.add_to(simd, change, &mut state.margins[k * self.n..]));
        if !state.means.is_empty() {
            let probability = &self.probability[k * self.n..];
            column.entries().for_each(|(i, x)| state.means[i] += change * probability[i] * x);
        }
    }

    fn solve(&mut self, support: &[usize], rhs: &[f64], control: &Control) -> Result<Vec<f64>> {
        let (len, outputs, n) = (self.l2.len(), self.state.margins.len() / self.n, self.n);
        let diagonal: Vec<f64> = support.iter().map(|&j| self.curvature(j)).collect();
        let precondition = |v: &[f64]| v.iter().zip(&diagonal).map(|(v, h)| v / h).collect();
        let apply = |v: &[f64]| {
            let saved = std::mem::replace(&mut self.state, State::new(vec![0.0; len], outputs, n));
            support.iter().zip(v).for_each(|(&j, &v)| self.shift(j, v));
            let image = support.iter().map(|&j| self.slope(j)).collect();
            self.state = saved;
            control.poll().map(|()| image)
        };
        conjugate_gradients(rhs, apply, precondition, 1e-2, 30)
    }
}
