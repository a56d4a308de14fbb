//! The sums of the rows' gradients over clusters.

use serde::{Deserialize, Serialize};

use super::evaluated::Evaluated;
use super::groups::GroupSums;
use super::linear::LinearModel;
use crate::design::Dataset;
use crate::error::Result;
use crate::kernels::dispatch;
use crate::sampling::mix;

/// The least and the greatest label of a level that has no rows.
const NO_LABELS: [u64; 2] = [u64::MAX, 0];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ClusterSums {
    /// One table for one way of clustering. For two: each of them, and then their intersections.
    pub tables: Vec<GroupSums>,
    /// For each absorbed factor and then each way, every level's least and greatest label.
    ranges: Vec<Vec<[u64; 2]>>,
}

impl ClusterSums {
    pub(crate) fn of_tables(tables: Vec<GroupSums>) -> Self {
        Self { tables, ranges: Vec::new() }
    }

    pub(crate) fn ways(&self) -> usize {
        self.tables.len().min(2)
    }

    /// The number of clusters, in the way that has fewest.
    pub(crate) fn fewest(&self) -> usize {
        self.tables.iter().map(GroupSums::len).min().unwrap_or(0)
    }

    /// Adds the rows' weighted gradients or, if it `projects`, their products with the vectors
    /// that follow the parameters in `rows`.
    pub(super) fn add_rows(
        &mut self,
        model: &LinearModel,
        rows: &Evaluated,
        (labels, ways): (&[u64], usize),
        projects: bool,
    ) {
        let (n, scores) = (rows.y.len(), &rows.losses.score);
        let images = rows.predictors[scores.len()..].chunks_exact(scores.len());
        let width = if projects { images.len() } else { model.dim() };
        self.tables.resize_with((2 * ways).saturating_sub(1), GroupSums::default);
        dispatch!(|simd| for (at, table) in self.tables.iter_mut().enumerate() {
            for (i, labels) in labels.chunks_exact(ways).enumerate() {
                if rows.weight[i] == 0.0 {
                    continue;
                }
                let key = if at < ways { labels[at] } else { mix(mix(0, labels[0]), labels[1]) };
                let sums = table.entry(key, width);
                for (k, cell) in (i..scores.len()).step_by(n).enumerate() {
                    let scale = rows.weight[i] * scores[cell];
                    if projects {
                        sums.iter_mut()
                            .zip(images.clone())
                            .for_each(|(s, x)| *s += scale * x[cell]);
                    } else {
                        let block = &mut sums[k * model.width()..][..model.width()];
                        rows.tile.row(i).add_to(simd, scale, block);
                    }
                }
            }
        });
    }

    /// Notes which clusters the absorbed levels of these rows lie in, until a level lies in two.
    pub(super) fn find_nesting(&mut self, data: &Dataset) -> Result<()> {
        for codes in data.x.parts().1.iter().filter(|codes| codes.levels.is_absorbed) {
            let mut ranges = vec![vec![NO_LABELS; codes.levels.count]; data.ways()];
            let mut is_split = vec![false; ranges.len()];
            codes.for_each(|i, level| {
                let labels = data.labels(i..i + 1).iter().filter(|_| data.weight(i) > 0.0);
                for ((ranges, &label), is_split) in ranges.iter_mut().zip(labels).zip(&mut is_split)
                {
                    widen(&mut ranges[level], [label; 2]);
                    *is_split |= ranges[level][0] < ranges[level][1];
                }
                is_split.contains(&false)
            })?;
            self.ranges.extend(ranges);
        }
        Ok(())
    }

    /// The parameters of the absorbed factors whose every level lies within one cluster, apart from
    /// one of each that the intercept would have.
    pub(crate) fn nested_parameters(&self) -> f64 {
        let nested = |ranges: &Vec<[u64; 2]>| {
            let levels = ranges.iter().filter(|[least, greatest]| least == greatest).count();
            ranges.iter().all(|[least, greatest]| least >= greatest).then_some(levels.max(1) - 1)
        };
        let factors = self.ranges.chunks(self.ways().max(1));
        factors.filter_map(|ways| ways.iter().find_map(nested)).sum::<usize>() as f64
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.add_scaled(1.0, other);
    }

    pub(crate) fn add_scaled(&mut self, scale: f64, other: &Self) {
        self.tables.resize_with(self.tables.len().max(other.tables.len()), GroupSums::default);
        self.tables.iter_mut().zip(&other.tables).for_each(|(sum, part)| sum.add(scale, part));
        if self.ranges.is_empty() {
            self.ranges.clone_from(&other.ranges);
        }
        let levels = self.ranges.iter_mut().flatten().zip(other.ranges.iter().flatten());
        levels.for_each(|(range, &other)| widen(range, other));
    }

    /// The same sums in other coordinates; see [`GroupSums::changed`].
    pub(crate) fn changed(&self, change: impl Fn(&[f64]) -> Vec<f64>) -> Self {
        Self::of_tables(self.tables.iter().map(|table| table.changed(&change)).collect())
    }
}

fn widen(range: &mut [u64; 2], [least, greatest]: [u64; 2]) {
    *range = [range[0].min(least), range[1].max(greatest)];
}
