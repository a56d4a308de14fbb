//! The proximal Newton direction on a working set of columns, for L1 fits with many parameters.

use super::on_columns::{Coordinate, OnColumns, Space};
use super::{Newton, Point, lasso};
use crate::kernels::dispatch;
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
        let (mut set, complete) = self.working_set();
        let (design, penalty) = (&self.problem.setup.design, &self.problem.penalty);
        let (Point { theta, gradient, rows, .. }, width) = (&self.point, design.frame.width());
        let follows = design.frame.intercept && design.dim() == width && rows.diagonal[0] > 1e-300;
        set.retain(|&j| j > 0 || !follows);
        let mut wanted: Vec<usize> = set.iter().map(|j| j % width).collect();
        wanted.sort_unstable();
        wanted.dedup();
        self.columns.fetch(&data.x, &design.frame, &wanted, control)?;

        let (weights, level) =
            (data.weights.as_deref(), if follows { rows.diagonal[0] } else { 0.0 });
        let coordinate = |&j: &usize| {
            let (column, mut centre) = (self.columns.get(j % width), 0.0);
            if follows {
                centre = dispatch!(|simd| match weights {
                    Some(weights) => column.weighted_dot(simd, weights, &rows.curvatures[0]),
                    None => column.dot(simd, &rows.curvatures[0]),
                }) / level;
            }
            // What is left of a constant column is rounding error, of either sign.
            let centred = (rows.diagonal[j] - level * centre * centre).max(1e-9 * rows.diagonal[j]);
            Coordinate { output: j / width, column, centre, curvature: centred + penalty.l2[j] }
        };
        let coordinates: Vec<Coordinate> = set.iter().map(coordinate).collect();
        let slopes =
            set.iter().zip(&coordinates).map(|(&j, c)| gradient[j] - c.centre * gradient[0]);
        let slopes = slopes.collect();
        let pick = |values: &[f64]| -> Vec<f64> { set.iter().map(|&j| values[j]).collect() };
        let space = Space::new(coordinates, pick(&penalty.l2), (&rows.curvatures, weights), level);
        let mut model = OnColumns::new(space, slopes);

        let enough = (if complete { self.forcing() } else { 0.1 }, 0.1 * self.wanted_gap());
        let found = lasso::minimise(&mut model, &pick(theta), &pick(&penalty.l1), enough, control)?;
        let mut delta = vec![0.0; design.dim()];
        set.iter().zip(found).for_each(|(&j, new)| delta[j] = new - theta[j]);
        if follows {
            delta[0] = -gradient[0] / level - model.drift();
        }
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
