//! The whitening of a linear model, from its rows, and the probabilities with which they are drawn.

use super::whitening::{Spectrum, Whitening};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::vector::total;
use crate::linalg::{Factor, Symmetric, product};
use crate::methods::stochastic::row_curvature::{SKETCH, Scan, factor_and_sketch, sampled_hessian};
use crate::model::{FiniteSum, Glm, Regulariser};
use crate::sampling::{mix, sketch_noise};

/// Rows in a Hessian for each parameter, which puts its eigenvalues within 30%. It has more if
/// their number times d² is below the second figure, which takes a few milliseconds.
const ROWS_PER_PARAMETER: f64 = 48.0;
const FREE_WORK: f64 = 3e7;
/// A column whose variance is below this share of its mean square is constant.
const CONSTANT: f64 = 1e-12;
/// An eigenvalue below this share of the largest is a zero, disturbed by rounding.
const NULL_EIGENVALUE: f64 = 1e-10;

/// What a pass tells of the rows at one point.
#[derive(Default)]
pub(super) struct Importance {
    /// For each row: N times its probability, and its xᵀH⁻¹x.
    pub rows: Vec<[f64; 2]>,
    mean_tickets: f64,
    /// The means of the rows' leverages and curvatures.
    pub leverage: f64,
    pub curvature: f64,
    /// How many times larger the curvature may become on the way to the optimum. Under a log link,
    /// a row whose mean is too low is heading for a curvature as large as its score.
    growth: f64,
}

impl Importance {
    /// A third of the draws are uniform. A third go by leverage, which lets the steps be long, and
    /// a third by the length of the whitened gradient, which gives them the least variance.
    pub(super) fn new(glm: &Glm, x: &[f64], sketch: &[f64], control: &Control) -> Result<Self> {
        let n = glm.n_samples();
        let (mut rows, mut lengths, mut curvature) = (vec![[0.0; 2]; n], vec![0.0; n], 0.0);
        let mut pull = 0.0;
        Scan::new(glm, x, sketch).visit(0..n, None, control, |scan, i, k| {
            // No row has more leverage than N, but a Hessian that has not seen it can say so.
            let row = scan.measure(i);
            let leverage = row.leverage.min(n as f64);
            let cut = if row.leverage > leverage { leverage / row.leverage } else { 1.0 };
            (rows[k], lengths[k]) =
                ([leverage, row.variance], row.score * (cut * row.variance).sqrt());
            curvature += row.curvature / n as f64;
            pull += row.score / n as f64;
        })?;
        let leverage = rows.iter().map(|row| row[0]).sum::<f64>() / n as f64;
        let length = total(&lengths) / n as f64;
        let relative = |value: f64, mean: f64| if mean.is_normal() { value / mean } else { 1.0 };
        for (row, &own) in rows.iter_mut().zip(&lengths) {
            row[0] = (1.0 + relative(row[0], leverage) + relative(own, length)).max(1.0).round();
        }
        let mean_tickets = rows.iter().map(|row| row[0]).sum::<f64>() / n as f64;
        rows.iter_mut().for_each(|row| row[0] /= mean_tickets);
        let can_grow =
            glm.model.family.facts().curvature_bound.is_none() && glm.model.family.saturates();
        let growth = if can_grow { relative(pull, curvature).max(1.0) } else { 1.0 };
        Ok(Self { rows, mean_tickets, leverage, curvature, growth })
    }

    /// Each row's number, a whole number of times that is in proportion to its probability.
    pub(super) fn tickets(&self) -> Vec<usize> {
        let count = |row: &[f64; 2]| (row[0] * self.mean_tickets).round() as usize;
        self.rows
            .iter()
            .enumerate()
            .flat_map(|(k, row)| std::iter::repeat_n(k, count(row)))
            .collect()
    }
}

/// What is measured of the Hessian, and how it is used.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// Whether the whole matrix is measured, and whether it whitens.
    pub has_matrix: bool,
    pub is_full: bool,
    pub is_centred: bool,
}

pub(super) struct Survey {
    pub whitening: Whitening,
    /// The Hessian, if it whitens.
    pub hessian: Option<Symmetric>,
    pub sketch: Vec<f64>,
    pub importance: Importance,
    pub spectrum: Spectrum,
}

/// What the last survey found, which may have been on other rows.
pub(super) struct Earlier<'a> {
    pub whitening: &'a Whitening,
    pub hessian: Option<Symmetric>,
    pub importance: &'a Importance,
}

pub(super) fn survey(
    glm: &Glm,
    x: &[f64],
    shape: Shape,
    earlier: Option<Earlier>,
    seed: u64,
    control: &Control,
) -> Result<Survey> {
    let (n, d) = (glm.n_samples() as f64, x.len() as f64);
    let sample = (ROWS_PER_PARAMETER * d).max(FREE_WORK / (d * d));
    let hessian = |importance: &Importance, round: u64| {
        let chance = |k: usize| if n <= sample { 1.0 } else { sample / n * importance.rows[k][0] };
        let hessian = sampled_hessian(glm, x, chance, mix(seed, round), control)?;
        if hessian.is_finite() { Ok(hessian) } else { Err(Error::overflow()) }
    };
    if !shape.is_full {
        let scales = earlier.as_ref().map_or(&[][..], |earlier| earlier.whitening.scales());
        let (whitening, sketch) = diagonal(glm, x, shape.is_centred, scales, seed, control)?;
        let importance = Importance::new(glm, x, &sketch, control)?;
        let term = importance.leverage.clamp(1.0, d) * importance.growth;
        // The eigenvalues of a correlation matrix are below the number of entries in a row.
        let entries = (glm.data.x.row_length() + 1) * glm.model.family.outputs();
        let mut spectrum = Spectrum { term, largest: term.min(entries as f64), least: None };
        if shape.has_matrix {
            (spectrum.least, spectrum.largest) = extremes(&hessian(&importance, 0)?, &whitening)?;
        }
        return Ok(Survey { whitening, hessian: None, sketch, importance, spectrum });
    }

    let hessian = match earlier {
        Some(Earlier { hessian: Some(old), importance, .. }) => {
            let (mut blend, kept) = (Symmetric::zeros(x.len()), earlier_share(glm, d));
            blend.add(kept, &old);
            blend.add(1.0 - kept, &hessian(importance, 0)?);
            blend
        }
        _ if n <= sample => hessian(&Importance::default(), 0)?,
        _ => {
            // The diagonal finds the rare columns, and the sample that it leads to finds the rest.
            let (_, sketch) = diagonal(glm, x, shape.is_centred, &[], seed, control)?;
            let rough = hessian(&Importance::new(glm, x, &sketch, control)?, 0)?;
            hessian(&Importance::new(glm, x, &factor_and_sketch(glm, rough, seed).1, control)?, 1)?
        }
    };
    let (_, sketch) = factor_and_sketch(glm, hessian.clone(), mix(seed, 2));
    let importance = Importance::new(glm, x, &sketch, control)?;
    let spectrum = Spectrum { term: d * importance.growth, largest: 1.0, least: Some(1.0) };
    Ok(Survey { whitening: full(&hessian), hessian: Some(hessian), sketch, importance, spectrum })
}

/// The last Hessian counts as two rows for each unknown, so that a few new rows cannot replace it.
fn earlier_share(glm: &Glm, unknowns: f64) -> f64 {
    2.0 * unknowns / (2.0 * unknowns + glm.n_samples() as f64)
}

fn full(hessian: &Symmetric) -> Whitening {
    let factor = Factor::new(hessian);
    let columns = factor.whitening();
    if factor.rank() == hessian.side() {
        return Whitening::from_columns(&columns);
    }
    // Steps should not move along the null space, so that collinear columns share their effect.
    let images = product(hessian.to_mat().as_ref(), columns.as_ref());
    Whitening::from_columns(&factor.solve_columns(images.as_ref()))
}

/// The whitening by the Hessian's diagonal, and a sketch of it. `earlier` are the last scales.
fn diagonal(
    glm: &Glm,
    x: &[f64],
    is_centred: bool,
    earlier: &[f64],
    seed: u64,
    control: &Control,
) -> Result<(Whitening, Vec<f64>)> {
    let (n, d, width) = (glm.n_samples(), x.len(), glm.model.standardisation.width());
    let (mut sums, mut squares) = (vec![0.0; d], vec![0.0; d]);
    Scan::new(glm, x, &[]).visit(0..n, None, control, |scan, i, _| {
        let row = scan.measure(i);
        for (output, first) in (0..d).step_by(width).enumerate() {
            let curvature = scan.curvature_in(i, output, row) / n as f64;
            for (j, value) in scan.row(i).entries() {
                sums[first + j] += curvature * value;
                squares[first + j] += curvature * value * value;
            }
        }
    })?;
    if !total(&squares).is_finite() {
        return Err(Error::overflow());
    }
    let mut centres = vec![0.0; if is_centred { d } else { 0 }];
    for (j, centre) in centres.iter_mut().enumerate().filter(|(j, _)| j % width > 0) {
        let mean = sums[j] / sums[j - j % width];
        if squares[j] - mean * sums[j] > CONSTANT * squares[j] {
            (*centre, squares[j]) = (mean, squares[j] - mean * sums[j]);
        }
    }
    let (l2, kept) = (Regulariser::of(glm).l2, earlier_share(glm, glm.data.x.row_length() as f64));
    let scale = |j: usize| {
        let now = squares[j] + l2[j];
        let blend = earlier.get(j).map_or(now, |scale| kept / (scale * scale) + (1.0 - kept) * now);
        // A column without curvature has no scale of its own.
        if now.is_normal() { blend.sqrt().recip() } else { earlier.get(j).copied().unwrap_or(1.0) }
    };
    let whitening = Whitening::Diagonal { scales: (0..d).map(scale).collect(), centres, width };
    let (mut noise, mut sketch) = (sketch_noise(SKETCH, seed), vec![0.0; SKETCH * d]);
    for (k, out) in sketch.chunks_exact_mut(d).enumerate() {
        let z: Vec<f64> = (0..d).map(|j| noise(j, k).signum() / (SKETCH as f64).sqrt()).collect();
        whitening.apply(pulp::Scalar::new(), &z, out);
    }
    Ok((whitening, sketch))
}

/// The least eigenvalue above zero and the largest one of the whitened Hessian.
fn extremes(hessian: &Symmetric, whitening: &Whitening) -> Result<(Option<f64>, f64)> {
    let l = whitening.to_mat(hessian.side());
    let whitened = product(l.transpose(), product(hessian.to_mat().as_ref(), l.as_ref()).as_ref());
    let (values, _) = Symmetric::from_fn(hessian.side(), |i, j| whitened[(i, j)]).eigen()?;
    let largest = values[values.len() - 1].max(1.0);
    Ok((values.into_iter().find(|&value| value > NULL_EIGENVALUE * largest), largest))
}
