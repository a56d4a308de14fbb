//! Regions of the columns' space, for rows that arrive before any slope is known.
//!
//! At the start of a file that is sorted by label, every row is expanded about the null model, and
//! a pool's regression can then follow only a score that is linear in η. Whatever the slopes turn
//! out to be, η varies less among rows that lie close together, so each region has a pool of its
//! own.

use crate::design::{Dataset, Standardisation, Tile};
use crate::error::Result;
use crate::kernels::Aligned;
use crate::kernels::vector::inner;
use crate::linalg::{moved, reciprocals};

/// Rounds of Lloyd's k-means. Later ones hardly change the stream's error.
const ROUNDS: usize = 8;
/// The most rows that the regions are fitted to.
const MOST_ROWS: usize = 2000;
/// A column whose variance is below this share of its mean square is constant but for rounding.
const ROUNDING: f64 = 1e-12;

/// A row x lies in the region k with the largest xᵀ`vectors`[k] + `shifts`[k].
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Regions {
    pub vectors: Vec<f64>,
    pub shifts: Vec<f64>,
}

impl Regions {
    /// The cells of k-means with `count` centres, on columns of unit variance.
    pub(super) fn of(data: &Dataset, map: &Standardisation, count: usize) -> Result<Self> {
        let rows: Vec<usize> = (0..data.len()).step_by(data.len().div_ceil(MOST_ROWS)).collect();
        let (mean, squares) = means(data, map, &rows)?;
        let variance = |(mean, square): (&f64, &f64)| match square - mean * mean {
            variance if variance > ROUNDING * square => variance,
            _ => 0.0,
        };
        let precisions = reciprocals(&Vec::from_iter(mean.iter().zip(&squares).map(variance)));
        let mut groups: Vec<Vec<usize>> =
            (0..count).map(|k| rows.iter().copied().skip(k).step_by(count).collect()).collect();
        let mut regions = Self { vectors: Vec::new(), shifts: Vec::new() };
        for _ in 0..ROUNDS {
            regions.vectors.clear();
            regions.shifts.clear();
            for group in groups.iter().filter(|group| !group.is_empty()) {
                let centre = means(data, map, group)?.0;
                let mut vector = moved(&centre, -1.0, &mean);
                vector.iter_mut().zip(&precisions).for_each(|(x, precision)| *x *= precision);
                regions.shifts.push(-0.5 * inner(&vector, &moved(&centre, 1.0, &mean)));
                regions.vectors.extend(vector);
            }
            groups = regions.groups(data, map, &rows)?;
        }
        Ok(regions)
    }

    pub(super) fn len(&self) -> usize {
        self.shifts.len()
    }

    /// For each region, those of the `rows` that lie in it.
    pub(super) fn groups(
        &self,
        data: &Dataset,
        map: &Standardisation,
        rows: &[usize],
    ) -> Result<Vec<Vec<usize>>> {
        let mut tile = Tile::in_place(&data.x, map);
        let (vectors, mut groups) = (tile.vectors(&self.vectors), vec![Vec::new(); self.len()]);
        for rows in rows.chunks(tile.capacity()) {
            tile.load(&data.x, map, &Vec::from_iter(rows.iter().map(|&i| i..i + 1)))?;
            let mut products = vec![0.0; self.len() * rows.len()];
            tile.multiply(&vectors, &mut products);
            for (at, &i) in rows.iter().enumerate() {
                let nearness = |k: &usize| products[k * rows.len() + at] + self.shifts[*k];
                let nearest = (0..self.len()).max_by(|a, b| nearness(a).total_cmp(&nearness(b)));
                groups[nearest.unwrap_or_default()].push(i);
            }
        }
        Ok(groups)
    }
}

/// The mean of each column over some `rows`, and of its square.
fn means(data: &Dataset, map: &Standardisation, rows: &[usize]) -> Result<(Vec<f64>, Vec<f64>)> {
    let mut tile = Tile::in_place(&data.x, map);
    let mut sums = [(); 2].map(|()| Aligned::zeros(tile.stride()));
    let shares = vec![(rows.len() as f64).recip(); tile.capacity()];
    for rows in rows.chunks(tile.capacity()) {
        tile.load(&data.x, map, &Vec::from_iter(rows.iter().map(|&i| i..i + 1)))?;
        tile.accumulate(&shares[..rows.len()], &mut sums[0]);
        tile.accumulate_squares(&shares[..rows.len()], &mut sums[1]);
    }
    Ok(sums.map(|sums| sums.unpadded(map.width())).into())
}
