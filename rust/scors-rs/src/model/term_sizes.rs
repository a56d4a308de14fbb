//! The size of the terms whose mean is the gradient.

use std::ops::Range;

use super::{Evaluated, FiniteSum, Glm, Structure, in_shares, mean_of_terms};
use crate::control::Control;
use crate::design::Row;
use crate::error::{Error, Result};
use crate::kernels::dispatch;
use crate::kernels::vector::add_scaled;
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

#[inline(always)]
fn add(sums: &mut [f64], scale: f64, here: f64, near: f64) {
    sums[0] += (scale * here).abs();
    sums[1] += (scale * (near - here)).abs();
}

/// A linear model's term costs only its row's non-zeros.
fn linear(glm: &Glm, points: [&[f64]; 2], control: &Control) -> Result<Vec<f64>> {
    let (data, model, width) = (&glm.data, &glm.model, glm.model.width());
    let work = |share: Range<usize>| {
        let (mut rows, mut sums) = (Evaluated::new(model, data), vec![[0.0; 2]; model.dim()]);
        let [here, near] = points.map(|x| rows.tile.vectors(x));
        for run in rows.tile.runs(share) {
            let (runs, n) = (std::slice::from_ref(&run), run.len());
            rows.load(model, data, runs, &near)?;
            let others = rows.losses.score.clone();
            rows.evaluate(model.family, data, runs, &here);
            let outputs = rows.losses.score.chunks_exact(n).zip(others.chunks_exact(n));
            dispatch!(|_simd| for ((scores, others), sums) in
                outputs.zip(sums.chunks_exact_mut(width))
            {
                for i in (0..n).filter(|&i| rows.weight[i] > 0.0) {
                    let (weight, here, near) =
                        (rows.weight[i] / glm.total_weight, scores[i], others[i]);
                    match rows.tile.row(i) {
                        Row::Dense(values) => {
                            for (sums, x) in sums.iter_mut().zip(values) {
                                add(sums, weight * x, here, near);
                            }
                        }
                        row => row
                            .entries()
                            .for_each(|(j, x)| add(&mut sums[j], weight * x, here, near)),
                    }
                }
            });
        }
        Ok(sums.into_flattened())
    };
    let mut all = vec![0.0; 2 * model.dim()];
    in_shares((model, data), control, work, |part| add_scaled(1.0, &part, &mut all))?;
    Ok(all)
}
