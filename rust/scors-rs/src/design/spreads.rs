//! Centres and spreads of the columns, from the medians of a few rows.

use super::dataset::Dataset;
use super::matrix::Matrix;
use super::row::Row;
use super::standardisation::Standardisation;
use super::tile::Tile;
use crate::error::Result;
use crate::sampling::mix;

/// Rows from which centres and spreads are taken: the most, or fewer of them down to the least if
/// they would hold more than the third number of values. Medians of so few are rough, which is
/// enough, and one extreme value cannot move them.
const SAMPLE_ROWS: (usize, usize, usize) = (127, 15, 1 << 17);
/// A column whose centre is this many spreads from zero would lose three digits in a Hessian.
const FAR: f64 = 30.0;
/// A column whose spread is outside this range is scaled, or its squares could leave an `f64`'s.
const SAFE_SPREADS: std::ops::Range<f64> = 1e-30..1e30;
/// Centring costs a copy of each tile. Fewer rows than this can afford the digits that it gains.
const FEW_ROWS: usize = 1000;

pub(crate) fn median(values: &mut [f64]) -> f64 {
    match values.len() {
        0 => 0.0,
        len => *values.select_nth_unstable_by((len - 1) / 2, f64::total_cmp).1,
    }
}

/// The median size of the deviations from `centre` that are not zero.
pub(crate) fn spread_about(centre: f64, values: &mut Vec<f64>) -> f64 {
    values.iter_mut().for_each(|x| *x = (*x - centre).abs());
    values.retain(|&x| x > 0.0);
    median(values)
}

/// Up to `count` rows of positive weight, one from each of that many equal stretches.
pub(crate) fn sample_rows(data: &Dataset, count: usize) -> Vec<usize> {
    let pick = |n: usize| {
        let count = count.min(n);
        let bounds = move |i: usize| (i * n / count, (i + 1) * n / count);
        (0..count).map(bounds).map(|(from, to)| from + mix(0, from as u64) as usize % (to - from))
    };
    // Where the optimum is not unique the centres pick one, so weights must act as repeats here
    // too.
    let whole = |weights: &&[f64]| {
        data.total_weight() <= count as f64 && weights.iter().all(|w| w.fract() == 0.0)
    };
    if let Some(counts) = data.weights.as_deref().filter(whole) {
        return (0..counts.len())
            .flat_map(|i| std::iter::repeat_n(i, counts[i] as usize))
            .collect();
    }
    match data.weights.as_deref().filter(|weights| weights.contains(&0.0)) {
        None => pick(data.len()).collect(),
        Some(weights) => {
            let kept: Vec<usize> = (0..weights.len()).filter(|&i| weights[i] > 0.0).collect();
            pick(kept.len()).map(|at| kept[at]).collect()
        }
    }
}

/// Calls `visit` with each column's stored values in these rows; it skips a column without any.
fn for_each_column(
    x: &Matrix,
    map: &Standardisation,
    rows: &[usize],
    wanted: impl Fn(usize) -> bool,
    mut visit: impl FnMut(usize, &mut Vec<f64>),
) -> Result<()> {
    let mut tile = Tile::new(x, map);
    tile.load(x, map, &rows.iter().map(|&i| i..i + 1).collect::<Vec<_>>())?;
    let (rows, mut column): (Vec<Row>, _) =
        ((0..tile.len()).map(|i| tile.row(i)).collect(), Vec::new());
    if x.is_sparse() {
        let mut entries: Vec<_> =
            rows.iter().flat_map(|row| row.entries()).filter(|e| wanted(e.0)).collect();
        entries.sort_unstable_by_key(|&(j, _)| j);
        for group in entries.chunk_by(|a, b| a.0 == b.0) {
            column.clear();
            column.extend(group.iter().map(|&(_, x)| x));
            visit(group[0].0, &mut column);
        }
    } else {
        for j in (0..map.width()).filter(|&j| wanted(j)) {
            column.clear();
            column.extend(rows.iter().map(|row| row.values()[j]));
            visit(j, &mut column);
        }
    }
    Ok(())
}

/// The rows from which [`standardise`] measures the columns.
pub(crate) fn first_look(data: &Dataset) -> Vec<usize> {
    let (most, least, cells) = SAMPLE_ROWS;
    sample_rows(data, (cells / (data.x.row_length() + 1)).clamp(least, most))
}

/// Safe coordinates for `data`, judged by `rows`, and the spread of each column in them. A column
/// of extreme scale is multiplied by a power of two, at most 2^±`max_exponent`. With `eagerly`, a
/// column is centred once it is one spread off zero, which methods without a Hessian need.
pub(crate) fn standardise(
    data: &Dataset,
    rows: &[usize],
    (raw, eagerly): (&Standardisation, bool),
    max_exponent: f64,
) -> Result<(Standardisation, Vec<f64>)> {
    let (mut map, intercept) = (raw.clone(), raw.intercept);
    let numeric = if raw.factors.is_empty() { &data.x } else { data.x.parts().0 };
    // A level's only value is one.
    let (columns, mut spread) = (numeric.ncols(), vec![1.0; map.width()]);
    spread[map.first()..map.numeric_width()].fill(0.0);
    let (mut changes, mut needed) = (Vec::new(), data.len() < FEW_ROWS);
    let measure = |j: usize, values: &mut Vec<f64>| {
        let mut centre = 0.0;
        if intercept && 2 * values.len() > rows.len() {
            values.resize(rows.len(), 0.0);
            centre = median(values);
        }
        let size = spread_about(centre, values);
        let far = centre.abs() > FAR * if size > 0.0 { size } else { 1.0 };
        // Centring fills a sparse column in, so there it must be worth it.
        if numeric.is_sparse() && !far {
            centre = 0.0;
        }
        let scale = match size == 0.0 || SAFE_SPREADS.contains(&size) {
            true => 1.0,
            false => (-size.log2().round()).clamp(-max_exponent, max_exponent).exp2(),
        };
        spread[j + usize::from(intercept)] = size * scale;
        needed |= far || scale != 1.0 || (eagerly && centre.abs() > size);
        if centre != 0.0 || scale != 1.0 {
            changes.push((j, centre, scale));
        }
    };
    for_each_column(numeric, &Standardisation::identity(columns, false), rows, |_| true, measure)?;
    if needed && !changes.is_empty() {
        (map.centre, map.scale) = (vec![0.0; columns], vec![1.0; columns]);
        for (j, centre, scale) in changes {
            (map.centre[j], map.scale[j]) = (centre, scale);
            map.centred.extend((centre != 0.0).then_some(j as u32));
        }
    }
    Ok((map, spread))
}

/// Fills in the spreads that are zero, for want of a non-zero value so far, from all of `data`.
pub(crate) fn learn_spreads(
    data: &Dataset,
    map: &Standardisation,
    spread: &mut [f64],
) -> Result<()> {
    if data.len() == 0 || !spread.contains(&0.0) {
        return Ok(());
    }
    let (rows, known): (Vec<usize>, _) = ((0..data.len()).collect(), spread.to_vec());
    let learn = |j: usize, values: &mut Vec<f64>| spread[j] = spread_about(0.0, values);
    for_each_column(&data.x, map, &rows, |j| known[j] == 0.0, learn)
}
