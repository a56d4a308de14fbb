//! The size of the terms whose mean is the gradient.

use super::{FiniteSum, Glm, Structure, mean_of_terms};
use crate::control::Control;
use crate::design::Tile;
use crate::error::{Error, Result};
use crate::linalg::norm;

/// Two means over the terms for each parameter j, side by side: of |∂ⱼfₖ(x)|, and of
/// |∂ⱼfₖ(nearby) − ∂ⱼfₖ(x)|.
pub(crate) fn term_sizes(
    problem: &dyn FiniteSum,
    x: &[f64],
    nearby: &[f64],
    control: &Control,
) -> Result<Vec<f64>> {
    if let Structure::Linear(glm) = problem.structure() {
        return linear(glm, [x, nearby], control);
    }
    let sizes = mean_of_terms(problem, 2 * x.len(), control, |k, sums, scratch| {
        let (here, near) = scratch.split_at_mut(x.len());
        problem.term_gradient(x, k, here)?;
        problem.term_gradient(nearby, k, near)?;
        (0..x.len()).for_each(|j| add(&mut sums[2 * j..], 1.0, here[j], near[j]));
        Ok(())
    });
    let Err(Error::Missing(_)) = sizes else { return sizes };
    // An objective that gives only the mean gradient is measured by that, at its own start.
    Ok([norm(&problem.mean_gradient(&problem.start(0), control)?.0), 0.0].repeat(x.len()))
}

fn add(sums: &mut [f64], scale: f64, here: f64, near: f64) {
    sums[0] += (scale * here).abs();
    sums[1] += (scale * (near - here)).abs();
}

/// A linear model's term costs only its row's non-zeros.
fn linear(glm: &Glm, points: [&[f64]; 2], control: &Control) -> Result<Vec<f64>> {
    let (data, model, simd) = (&glm.data, &glm.model, pulp::Scalar::new());
    let (width, outputs) = (model.width(), model.family.outputs());
    let (mut sums, mut scores) = (vec![0.0; 2 * model.dim()], [0; 2].map(|_| vec![0.0; outputs]));
    let mut tile = Tile::new(&data.x, &model.standardisation);
    for run in tile.runs(0..data.len()) {
        tile.load_range(&data.x, &model.standardisation, run.clone())?;
        for (i, k) in run.enumerate().filter(|&(_, k)| data.weight(k) > 0.0) {
            let (row, weight) = (tile.row(i), data.weight(k) / glm.total_weight);
            for (scores, x) in scores.iter_mut().zip(points) {
                for (c, eta) in scores.iter_mut().enumerate() {
                    *eta = row.dot(simd, &x[c * width..]) + data.offset_at(k, c, outputs);
                }
                model.family.scores(simd, scores, data.y[k]);
            }
            for (c, sums) in sums.chunks_exact_mut(2 * width).enumerate() {
                for (j, value) in row.entries().filter(|&(j, _)| j < width) {
                    add(&mut sums[2 * j..], weight * value, scores[0][c], scores[1][c]);
                }
            }
        }
        control.poll()?;
    }
    Ok(sums)
}
