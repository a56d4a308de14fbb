//! What a fit learns from a first look at the rows: working coordinates, and the null model.

use serde::{Deserialize, Serialize};

use crate::data::{Frame, Row, Tile};
use crate::kernels::{dispatch, elementary, vector};
use crate::objectives::Regulariser;
use crate::objectives::glm::{Design, Totals};
use crate::sampling::mix;
use crate::{Dataset, Family, Penalty, Result};

/// Rows from which centres and spreads are taken. Medians of so few are rough, which is enough,
/// and one extreme value cannot move them.
const SAMPLE_ROWS: usize = 127;
/// A column whose centre is this many spreads from zero would lose three digits in a Hessian.
const FAR: f64 = 30.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Setup {
    pub design: Design,
    /// The median size of each working column's non-zero values; 0 until one has been seen.
    pub spread: Vec<f64>,
    /// The null model's intercept for each output.
    pub null: Vec<f64>,
    /// The median size of the response's non-zero deviations.
    pub response_spread: f64,
}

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
fn sample_rows(data: &Dataset, count: usize) -> Vec<usize> {
    let pick = |n: usize| {
        let count = count.min(n);
        let bounds = move |i: usize| (i * n / count, (i + 1) * n / count);
        (0..count).map(bounds).map(|(from, to)| from + mix(0, from as u64) as usize % (to - from))
    };
    // Where the optimum is not unique the centres pick one, so weights must act as repeats here too.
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
    data: &Dataset,
    frame: &Frame,
    rows: &[usize],
    wanted: impl Fn(usize) -> bool,
    mut visit: impl FnMut(usize, &mut Vec<f64>),
) -> Result<()> {
    let mut tile = Tile::new(&data.x, frame);
    tile.load(&data.x, frame, &rows.iter().map(|&i| i..i + 1).collect::<Vec<_>>())?;
    let (rows, mut column): (Vec<Row>, _) =
        ((0..tile.len()).map(|i| tile.row(i)).collect(), Vec::new());
    if data.x.is_sparse() {
        let mut entries: Vec<_> =
            rows.iter().flat_map(|row| row.entries()).filter(|e| wanted(e.0)).collect();
        entries.sort_unstable_by_key(|&(j, _)| j);
        for group in entries.chunk_by(|a, b| a.0 == b.0) {
            column.clear();
            column.extend(group.iter().map(|&(_, x)| x));
            visit(group[0].0, &mut column);
        }
    } else {
        for j in (0..frame.width()).filter(|&j| wanted(j)) {
            column.clear();
            column.extend(rows.iter().map(|row| row.values()[j]));
            visit(j, &mut column);
        }
    }
    Ok(())
}

impl Setup {
    /// A column of extreme scale is multiplied by a power of two, at most 2^±`max_exponent`.
    pub(crate) fn new(raw: &Design, data: &Dataset, max_exponent: f64) -> Result<Self> {
        let Frame { columns, intercept, .. } = raw.frame;
        let rows =
            sample_rows(data, ((1 << 21) / (data.x.row_length() + 1)).clamp(15, SAMPLE_ROWS));
        let mut spread = vec![0.0; raw.frame.width()];
        // Centring costs a copy of each tile. Small data can afford the digits that it gains, and
        // the methods without a Hessian converge faster with it if a column is off centre.
        let (mut changes, mut needed) = (Vec::new(), data.len() < 1000);
        for_each_column(
            data,
            &Frame::identity(columns, false),
            &rows,
            |_| true,
            |j, values| {
                let mut centre = 0.0;
                if intercept && 2 * values.len() > rows.len() {
                    values.resize(rows.len(), 0.0);
                    centre = median(values);
                }
                let size = spread_about(centre, values);
                let far = centre.abs() > FAR * if size > 0.0 { size } else { 1.0 };
                // Centring fills a sparse column in, so there it must be worth it.
                if data.x.is_sparse() && !far {
                    centre = 0.0;
                }
                let factor = match size == 0.0 || (1e-30..1e30).contains(&size) {
                    true => 1.0,
                    false => (-size.log2().round()).clamp(-max_exponent, max_exponent).exp2(),
                };
                spread[j + usize::from(intercept)] = size * factor;
                needed |= far || factor != 1.0 || (raw.dim() > 256 && centre.abs() > size);
                if centre != 0.0 || factor != 1.0 {
                    changes.push((j, centre, factor));
                }
            },
        )?;

        let mut frame = Frame::identity(columns, intercept);
        changes.retain(|_| needed);
        if !changes.is_empty() {
            (frame.centre, frame.factor) = (vec![0.0; columns], vec![1.0; columns]);
        }
        for (j, centre, factor) in changes {
            (frame.centre[j], frame.factor[j]) = (centre, factor);
            frame.centred.extend((centre != 0.0).then_some(j as u32));
        }
        spread[..frame.first()].fill(1.0);

        let outputs = raw.family.outputs();
        let response = |&i: &usize| match raw.family.has_identity_link() {
            true => data.y[i] - data.offset_at(i, 0, outputs),
            false => data.y[i],
        };
        let mut responses: Vec<f64> = rows.iter().map(response).collect();
        let middle = median(&mut responses);
        let null = match raw.family {
            _ if !intercept => vec![0.0; outputs],
            Family::Huber { .. } => vec![middle],
            family => null_intercepts(family, data),
        };
        let response_spread = spread_about(if intercept { middle } else { 0.0 }, &mut responses);
        Ok(Self { design: Design { family: raw.family, frame }, spread, null, response_spread })
    }

    /// Fills in the spreads that are unknown from these rows.
    pub(crate) fn learn_spreads(&mut self, data: &Dataset) -> Result<()> {
        if data.len() == 0 || !self.spread.contains(&0.0) {
            return Ok(());
        }
        let (rows, known): (Vec<usize>, _) = ((0..data.len()).collect(), self.spread.clone());
        let learn = |j: usize, values: &mut Vec<f64>| self.spread[j] = spread_about(0.0, values);
        for_each_column(data, &self.design.frame, &rows, |j| known[j] == 0.0, learn)
    }

    /// The spread of parameter `j`'s column. One that is unknown is most likely a rare dummy's.
    pub(crate) fn scale(&self, j: usize) -> f64 {
        // Most models have one output, and are spared the division.
        match self.spread.get(j).copied().unwrap_or_else(|| self.spread[j % self.spread.len()]) {
            0.0 => 1.0,
            spread => spread,
        }
    }

    /// A copy in which every column has a spread, and so a working ridge.
    pub(crate) fn with_guessed_spreads(&self) -> Self {
        Self { spread: (0..self.spread.len()).map(|j| self.scale(j)).collect(), ..self.clone() }
    }

    /// The most that one coordinate of `step` moves a typical margin.
    pub(crate) fn reach(&self, step: &[f64]) -> f64 {
        let moves = step.chunks(self.spread.len()).flat_map(|block| block.iter().zip(&self.spread));
        let sizes = moves.map(|(x, &s)| x.abs() * if s == 0.0 { 1.0 } else { s });
        sizes.fold(0.0, |most, size| if size > most { size } else { most })
    }

    /// The change of margin over which a row's curvature changes much.
    pub(crate) fn margin_scale(&self) -> f64 {
        match self.design.family {
            Family::Huber { delta } => self.response_spread.max(delta),
            _ => 1.0,
        }
    }

    /// [`Totals::unit`], kept from vanishing when the responses may all have been the same.
    pub(crate) fn unit(&self, totals: &Totals) -> f64 {
        let least =
            if self.response_spread == 0.0 { totals.weight_squares / totals.weight } else { 0.0 };
        totals.unit(self.design.family).max(least)
    }

    pub(crate) fn null_parameters(&self) -> Vec<f64> {
        let mut theta = vec![0.0; self.design.dim()];
        theta.iter_mut().step_by(self.spread.len()).zip(&self.null).for_each(|(to, &b)| *to = b);
        theta
    }

    /// The penalty in working coordinates, for a sum of losses of this total weight.
    pub(crate) fn regulariser(&self, penalty: Penalty, weight: f64) -> Regulariser {
        let frame = &self.design.frame;
        let block = |strength: f64, power: i32| {
            let mut block = vec![(strength * weight).min(1e300); frame.width()];
            block[..frame.first()].fill(0.0);
            for (value, factor) in block[frame.first()..].iter_mut().zip(&frame.factor) {
                *value = (*value * factor.powi(power)).min(1e300);
            }
            block.repeat(self.null.len())
        };
        Regulariser { l1: block(penalty.l1, 1), l2: block(penalty.l2, 2) }
    }

    /// [`Setup::regulariser`] plus a working ridge, which keeps an estimate from few rows finite
    /// and is left out of every answer. `totals`, of any rows, give its scale. It fades for
    /// a coefficient that is large in `theta`, so as not to hold back a strong signal.
    pub(crate) fn working_regulariser(
        &self,
        penalty: Penalty,
        weight: f64,
        totals: &Totals,
        theta: &[f64],
    ) -> Regulariser {
        let mut regulariser = self.regulariser(penalty, weight);
        // Without a link nothing runs away, and the ridge only keeps the Hessian regular.
        let identity = self.design.family.has_identity_link();
        let strength = if identity {
            1e-7 * totals.curvature / totals.weight
        } else {
            0.1 * self.unit(totals)
        };
        let width = self.spread.len();
        for (j, s) in
            self.spread.iter().enumerate().skip(usize::from(identity) * self.design.frame.first())
        {
            let size =
                theta[j..].iter().step_by(width).fold(0.0, |most, x| (x * s).abs().max(most));
            let fade = if identity { 1.0 } else { 1.0 + 0.25 * size * size };
            regulariser.l2[j..]
                .iter_mut()
                .step_by(width)
                .for_each(|l2| *l2 += strength * s * s / fade);
        }
        regulariser
    }

    /// Whether the parts of a setup that was decoded fit together.
    pub(crate) fn is_whole(&self, raw: &Design) -> bool {
        let frame = &self.design.frame;
        (self.design.family, frame.columns, frame.intercept)
            == (raw.family, raw.frame.columns, raw.frame.intercept)
            && frame.centre.len() == frame.factor.len()
            && (frame.is_identity() || frame.centre.len() == frame.columns)
            && frame.centred.iter().all(|&j| (j as usize) < frame.centre.len())
            && self.spread.len() == frame.width()
            && self.null.len() == raw.family.outputs()
    }
}

/// The best intercepts alone, or near them, kept finite when a class or every event is missing.
fn null_intercepts(family: Family, data: &Dataset) -> Vec<f64> {
    let (n, outputs, total) = (data.len(), family.outputs(), data.total_weight());
    let mean = |values: &[f64]| match &data.weights {
        Some(weights) => vector::inner(weights, values) / total,
        None => vector::total(values) / total,
    };
    let present = |share: f64| if share > 0.0 { share } else { 0.5 / (n as f64 + 1.0) };
    if outputs > 1 {
        let mut shares = vec![0.0; outputs];
        (0..n).for_each(|i| shares[data.y[i] as usize] += data.weight(i) / total);
        shares.iter_mut().for_each(|share| *share = present(*share));
        let centre = shares.iter().map(|share| share.ln()).sum::<f64>() / outputs as f64;
        return shares.iter().map(|share| share.ln() - centre).collect();
    }
    let (response, offset) = (mean(&data.y), data.offset.as_deref());
    let mean_offset = || offset.map_or(0.0, mean);
    let logit = || present(response).ln() - present(1.0 - response).ln();
    vec![match family {
        Family::Logistic => logit() - mean_offset(),
        Family::Probit => logit() / 1.8 - mean_offset(),
        _ if family.has_identity_link() => response - mean_offset(),
        _ => {
            let ln_exposure = offset.map_or(0.0, |offset| {
                let weighted = (0..n).filter(|&i| data.weight(i) > 0.0);
                let top = weighted.map(|i| offset[i]).fold(f64::NEG_INFINITY, f64::max);
                let mut exposure = offset.to_vec();
                dispatch!(|simd| for x in &mut exposure {
                    *x = elementary::exp(simd, (*x - top).min(0.0));
                });
                top + mean(&exposure).ln()
            });
            present(response).ln() - ln_exposure
        }
    }]
}
