//! Products with the Hessian of rows in memory, from curvatures that an earlier pass has kept.

use super::pass::task_count;
use super::{Design, Query, curvature};
use crate::data::Tile;
use crate::kernels::Aligned;
use crate::kernels::vector::add_scaled;
use crate::{Control, Dataset, Result, parallel};

/// `H v`, where `curvatures` are a [`Summary`](super::Summary)'s of all of `data`. It evaluates no
/// loss, and so costs less than half of a [`Query`] with a direction.
pub(crate) fn hessian_product(
    design: &Design,
    data: &Dataset,
    curvatures: &[Vec<f64>],
    v: &[f64],
    control: &Control,
) -> Result<Vec<f64>> {
    let (n, vectors) = (data.len(), Tile::new(&data.x, &design.frame).vectors(v));
    let tasks = task_count(design, data, n, &Query::default());
    let work = |task: usize, control: &Control| {
        let mut tile = Tile::in_place(&data.x, &design.frame);
        let mut sum = Aligned::zeros(curvatures.len() * tile.stride());
        let (mut change, mut local, mut scales) = (Vec::new(), Vec::new(), Vec::new());
        let ones = vec![1.0; tile.capacity()];
        for (t, run) in tile.runs(task * n / tasks..(task + 1) * n / tasks).enumerate() {
            tile.load_range(&data.x, &design.frame, run.clone())?;
            tile.expect(&data.x, run.end..n.min(run.end + run.len()));
            local.clear();
            curvatures.iter().for_each(|all| local.extend_from_slice(&all[run.clone()]));
            change.resize(local.len(), 0.0);
            scales.resize(local.len(), 0.0);
            tile.margins(&vectors, &mut change);
            let weights = data.weights.as_ref().map_or(&ones[..run.len()], |all| &all[run]);
            curvature::multiply(weights, &local, &mut change, &mut scales);
            tile.accumulate(&scales, &mut sum);
            if t % 16 == 15 {
                control.poll()?;
            }
        }
        Ok(sum)
    };
    let mut total: Option<Aligned> = None;
    parallel::for_each_ordered(tasks, control, work, |part| match &mut total {
        Some(total) => add_scaled(1.0, &part, total),
        None => total = Some(part),
    })?;
    Ok(total.unwrap_or_default().unpadded(design.frame.width()))
}
