//! The losses of rows at several points at once, for one reading of the rows.

use std::ops::Range;

use crate::control::Control;
use crate::design::{Dataset, Tile};
use crate::error::Result;
use crate::kernels::vector::total;
use crate::model::{LinearModel, Losses, in_shares};

/// Calls `visit` with each point's number, some of the `rows`, and their losses there. `points` are
/// parameters of `model`, one after another.
fn for_each_tile(
    (model, data): (&LinearModel, &Dataset),
    points: &[f64],
    rows: &[usize],
    mut visit: impl FnMut(usize, &[usize], &Losses) -> Result<()>,
) -> Result<()> {
    let (map, outputs) = (&model.standardisation, model.family.outputs());
    let mut tile = Tile::in_place(&data.x, map);
    let (vectors, mut predictors, mut losses) =
        (tile.vectors(points), Vec::new(), Losses::default());
    for rows in rows.chunks(tile.capacity()) {
        let runs = rows.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len());
        tile.load(&data.x, map, &runs.collect::<Vec<_>>())?;
        predictors.resize(vectors.count() * rows.len(), 0.0);
        tile.multiply(&vectors, &mut predictors);
        let y: Vec<f64> = rows.iter().map(|&i| data.y[i]).collect();
        for (point, eta) in predictors.chunks_exact_mut(outputs * rows.len()).enumerate() {
            for (k, eta) in
                eta.chunks_exact_mut(rows.len()).enumerate().filter(|_| data.offset.is_some())
            {
                eta.iter_mut()
                    .zip(rows)
                    .for_each(|(eta, &i)| *eta += data.offset_at(i, k, outputs));
            }
            model.family.evaluate(eta, &y, &mut losses);
            visit(point, rows, &losses)?;
        }
    }
    Ok(())
}

/// The weighted mean deviance of `rows`, which all have weight, at each of the `points`.
pub(super) fn mean_deviances(
    (model, data): (&LinearModel, &Dataset),
    points: &[f64],
    rows: &[usize],
    control: &Control,
) -> Result<Vec<f64>> {
    let weight: f64 = rows.iter().map(|&i| data.weight(i)).sum();
    let mut means = vec![0.0; points.len() / model.dim()];
    for_each_tile((model, data), points, rows, |point, rows, losses| {
        let halves = rows.iter().zip(&losses.deviance).map(|(&i, half)| data.weight(i) * half);
        means[point] += 2.0 * halves.sum::<f64>() / weight;
        if point == 0 { control.poll() } else { Ok(()) }
    })?;
    // Only an overflow gives NaN, and the deviance is then too large to hold.
    Ok(means.into_iter().map(|mean| if mean.is_nan() { f64::INFINITY } else { mean }).collect())
}

/// Each row's weighted score, for each output of each of the `points`.
///
/// With an intercept they sum to zero, but for the solver's tolerance. What is left is taken out,
/// since the mean of a raw column would magnify it.
pub(super) fn scores(
    (model, data): (&LinearModel, &Dataset),
    points: &[f64],
    control: &Control,
) -> Result<Vec<Vec<f64>>> {
    let (map, outputs) = (&model.standardisation, model.family.outputs());
    let empty = |rows: usize| -> Vec<Vec<f64>> {
        (0..points.len() / model.width()).map(|_| Vec::with_capacity(rows)).collect()
    };
    let share = |rows: Range<usize>| {
        let mut part = empty(rows.len());
        for_each_tile((model, data), points, &Vec::from_iter(rows), |point, rows, losses| {
            let outputs = part[point * outputs..].iter_mut().zip(losses.score.chunks(rows.len()));
            outputs.for_each(|(all, scores)| all.extend_from_slice(scores));
            Ok(())
        })?;
        Ok(part)
    };
    let mut all = empty(data.len());
    in_shares((model, data), control, share, |part| {
        all.iter_mut().zip(part).for_each(|(all, part)| all.extend(part));
    })?;
    let (is_centred, weight) = (map.intercept || map.carrier().is_some(), data.total_weight());
    for scores in &mut all {
        for (score, &w) in scores.iter_mut().zip(data.weights.as_deref().unwrap_or_default()) {
            *score = if w > 0.0 { w * *score } else { 0.0 };
        }
        let mean = if is_centred { total(scores) / weight } else { 0.0 };
        scores.iter_mut().enumerate().for_each(|(i, score)| *score -= data.weight(i) * mean);
    }
    Ok(all)
}
