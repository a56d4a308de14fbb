//! The whitening of any objective, from differences of whatever it provides.
//!
//! Each survey works along the columns of the last whitening, so that it corrects that one and
//! needs little accuracy. Its differences are wide, which also finds the mean curvature of kinks.

use faer::Mat;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::measured::Differences;
use super::sample::Sample;
use super::whitening::{Spectrum, Whitening};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{Symmetric, moved, product};
use crate::model::{FiniteSum, Regulariser};
use crate::sampling::{Generator, Purpose, generator};

/// A difference is as wide as changes a term's derivative by this share, to a factor of three.
pub(super) const CHANGE: f64 = 0.1;
const TOLERANCE: f64 = 3.0;
/// That width is searched for with these many terms and rounds, each of which can change it by
/// the third figure. So a parameter's unit can be 10¹⁶ times off the first guess.
const SEARCH_TERMS: usize = 6;
const SEARCH_ROUNDS: usize = 9;
const SEARCH_FACTOR: f64 = 100.0;
/// The first guess is this share of a parameter, or for a parameter at zero this share's square.
const FIRST_GUESS: f64 = 1e-3;
/// A second difference below this share of its terms may be rounding.
const ROUNDING: f64 = 1e-11;
/// Terms in a diagonal: the least and the most.
const DIAGONAL_TERMS: (usize, usize) = (12, 64);
/// Terms for each parameter in a whole Hessian: the least that make it regular if each term has
/// rank one, and the most, which put its eigenvalues within 40%.
const FULL_TERMS: (usize, usize) = (2, 32);
/// One survey lowers no eigenvalue below this, even if it has seen every term.
const LEAST_EIGENVALUE: f64 = 1e-4;
/// All surveys together stretch no direction beyond this many times its parameters' own scales, or
/// x would wander without bound along any that the objective does not depend on.
const LONGEST_STRETCH: f64 = 1e5;
/// The search for terms that depend on an unseen parameter ends with this many, or after as many
/// tries as make the second figure's passes.
const RARE_TERMS: usize = 12;
const RARE_PASSES: usize = 2;
/// Terms that measure how much the terms' Hessians differ.
const SPREAD_TERMS: usize = 12;

/// What the objective is asked for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Oracle {
    Directional,
    Gradient,
    Value,
}

impl Oracle {
    /// The cheapest for a directional derivative that `problem` provides.
    pub(super) fn for_directions(problem: &dyn FiniteSum, x: &[f64]) -> Result<Self> {
        let mut v = vec![0.0; x.len()];
        v[0] = 1.0;
        match problem.term_directional(x, 0, &v) {
            Err(Error::Missing(_)) => {}
            outcome => return outcome.map(|_| Self::Directional),
        }
        match problem.term_gradient(x, 0, &mut v) {
            Err(Error::Missing(_)) => Ok(Self::Value),
            outcome => outcome.map(|()| Self::Gradient),
        }
    }
}

/// The most terms that a survey measures.
pub(super) fn most_terms(dim: usize) -> usize {
    (FULL_TERMS.1 * dim).max(DIAGONAL_TERMS.1)
}

/// What the last survey found, and the terms seen since.
#[derive(Clone, Copy)]
pub(super) struct Earlier<'a> {
    pub whitening: &'a Whitening,
    pub radius: f64,
    pub scales: &'a [f64],
    pub sample: &'a Sample,
}

pub(super) struct Survey {
    /// Each parameter's own scale, from the last survey that moved it alone.
    pub scales: Vec<f64>,
    pub whitening: Whitening,
    pub spectrum: Spectrum,
    /// The whitened width of the differences. The curvature is not known beyond it.
    pub radius: f64,
}

/// Differences of the terms around one point.
pub(super) struct Prober<'a> {
    problem: &'a dyn FiniteSum,
    oracle: Oracle,
    x: &'a [f64],
    l2: Vec<f64>,
    rng: Generator,
    /// With gradients, Hₖ v for the last difference.
    image: Vec<f64>,
}

#[derive(Clone, Copy)]
struct Term {
    k: usize,
    weight: f64,
    /// Its value at the point, if values are used.
    value: f64,
}

impl<'a> Prober<'a> {
    pub(super) fn new(problem: &'a dyn FiniteSum, oracle: Oracle, x: &'a [f64], seed: u64) -> Self {
        let (l2, rng) = (Regulariser::of(problem).l2, generator(seed, Purpose::Probe));
        Self { problem, oracle, x, l2, rng, image: vec![0.0; x.len()] }
    }

    /// All terms if there are at most `count`, and otherwise so many of `sample`, or at random.
    fn terms(&mut self, count: usize, sample: Option<&Sample>) -> Result<Vec<Term>> {
        let n = self.problem.n_samples();
        let mut terms = sample.map(|sample| sample.terms(count)).unwrap_or_default();
        if n <= count {
            terms = (0..n).map(|k| (k, 1.0 / n as f64)).collect();
        } else if terms.len() < count.min(SEARCH_TERMS) {
            terms = (0..count).map(|_| (self.rng.random_range(0..n), 1.0 / count as f64)).collect();
        }
        terms.into_iter().map(|(k, weight)| self.term(k, weight)).collect()
    }

    fn term(&self, k: usize, weight: f64) -> Result<Term> {
        let is_needed = self.oracle == Oracle::Value;
        Ok(Term {
            k,
            weight,
            value: if is_needed { self.problem.term_value(self.x, k)? } else { 0.0 },
        })
    }

    /// v·∇fₖ and vᵀHₖv, ridge included, from two calls at x ± v.
    fn along(&mut self, Term { k, value, .. }: Term, v: &[f64]) -> Result<(f64, f64)> {
        let (problem, above, below) = (self.problem, moved(self.x, 1.0, v), moved(self.x, -1.0, v));
        let (high, low) = match self.oracle {
            Oracle::Value => (problem.term_value(&above, k)?, problem.term_value(&below, k)?),
            Oracle::Directional => {
                (problem.term_directional(&above, k, v)?, problem.term_directional(&below, k, v)?)
            }
            Oracle::Gradient => {
                let mut gradient = vec![0.0; v.len()];
                problem.term_gradient(&above, k, &mut self.image)?;
                problem.term_gradient(&below, k, &mut gradient)?;
                let ends = (inner(&self.image, v), inner(&gradient, v));
                for (j, image) in self.image.iter_mut().enumerate() {
                    *image = 0.5 * (*image - gradient[j]) + self.l2[j] * v[j];
                }
                ends
            }
        };
        let (first, second) = match self.oracle {
            Oracle::Value => (0.5 * (high - low), high + low - 2.0 * value),
            _ => (0.5 * (high + low), 0.5 * (high - low)),
        };
        let second = if second.abs() < ROUNDING * (high.abs() + low.abs()) { 0.0 } else { second };
        let ridge = |u: &[f64]| (0..v.len()).map(|j| self.l2[j] * u[j] * v[j]).sum::<f64>();
        Ok((first + ridge(self.x), second + ridge(v)))
    }

    /// The multiple of `v` that changes the terms' derivatives by [`CHANGE`], if they depend on it.
    fn width(&mut self, terms: &[Term], v: &[f64]) -> Result<Option<f64>> {
        let (mut width, mut short, mut long, mut matters) = (1.0f64, 0.0, f64::INFINITY, false);
        for _ in 0..SEARCH_ROUNDS {
            let (v, mut first, mut second) =
                (v.iter().map(|v| width * v).collect::<Vec<_>>(), 0.0, 0.0);
            for &term in terms {
                let found = self.along(term, &v)?;
                (first, second) = (first + found.0.abs(), second + found.1.abs());
            }
            matters |= first + second > 0.0 && (first + second).is_finite();
            let excess = match (first + second).is_finite() {
                true if second == 0.0 => 0.0,
                true => second / (CHANGE * first),
                false => f64::INFINITY,
            };
            if (TOLERANCE.recip()..=TOLERANCE).contains(&excess) {
                return Ok(Some(width));
            }
            *(if excess < 1.0 { &mut short } else { &mut long }) = width;
            let guess = width / excess.clamp(SEARCH_FACTOR.recip(), SEARCH_FACTOR);
            width = if short < guess && guess < long { guess } else { (short * long).sqrt() };
        }
        // At a stationary point every width is too long, and the shortest with a curvature serves.
        // Along a straight line none is, and the first guess is as good as any.
        Ok(matters.then_some(if long.is_finite() { long } else { 1.0 }))
    }

    /// Random terms that depend on `v`, out of at most `tries`. A weight is one over those tried.
    fn terms_along(&mut self, v: &[f64], tries: usize, control: &Control) -> Result<Vec<Term>> {
        let (mut found, mut tried) = (Vec::new(), 0);
        while tried < tries.min(RARE_PASSES * self.problem.n_samples()) && found.len() < RARE_TERMS
        {
            let k = self.rng.random_range(0..self.problem.n_samples());
            let term = self.term(k, 1.0)?;
            found.extend((self.along(term, v)?.0 != 0.0).then_some(term));
            tried += 1;
            control.poll()?;
        }
        Ok(found.into_iter().map(|term| Term { weight: 1.0 / tried as f64, ..term }).collect())
    }

    /// The width for each column of `basis`, as a multiple of it, and the rare terms that had to be
    /// sought because the usual ones do not depend on some columns.
    fn widths(
        &mut self,
        (basis, radius): (&Whitening, f64),
        usual: &[Term],
        calls: usize,
        control: &Control,
    ) -> Result<(Vec<f64>, Vec<Term>)> {
        let (d, mut scratch) = (self.x.len(), vec![0.0; self.x.len()]);
        let mut column =
            |j| basis.column(j, &mut scratch).iter().map(|v| radius * v).collect::<Vec<_>>();
        let (mut widths, mut unseen, mut together) = (vec![radius; d], Vec::new(), vec![0.0; d]);
        for (j, width) in widths.iter_mut().enumerate() {
            match self.width(usual, &column(j))? {
                Some(found) => *width *= found,
                None => {
                    unseen.push(j);
                    add_scaled(1.0 + self.rng.random::<f64>(), &column(j), &mut together);
                }
            }
            control.poll()?;
        }
        if unseen.is_empty() || usual.len() == self.problem.n_samples() {
            return Ok((widths, Vec::new()));
        }
        let rare = self.terms_along(&together, (calls / 3).max(most_terms(d)), control)?;
        for j in unseen {
            let (v, mut own) = (column(j), Vec::new());
            for &term in &rare {
                if own.len() < SEARCH_TERMS && self.along(term, &v)?.0 != 0.0 {
                    own.push(term);
                }
            }
            widths[j] *= self.width(&own, &v)?.unwrap_or(1.0);
            control.poll()?;
        }
        Ok((widths, rare))
    }

    /// The whitening that corrects the `earlier` one. It is full if that takes at most about
    /// `calls` calls, and `may_be_full`.
    pub(super) fn survey(
        &mut self,
        earlier: Option<Earlier>,
        calls: usize,
        may_be_full: bool,
        control: &Control,
    ) -> Result<Survey> {
        let (n, d) = (self.problem.n_samples(), self.x.len());
        let guess = |x: &f64| FIRST_GUESS * if x.is_normal() { x.abs() } else { FIRST_GUESS };
        let first = Whitening::scaling(self.x.iter().map(guess).collect());
        let (old, radius) = earlier.map_or((&first, 1.0), |last| (last.whitening, last.radius));
        let sample = earlier.map(|last| last.sample);
        let usual = self.terms(SEARCH_TERMS, sample)?;
        let (widths, rare) = self.widths((old, radius), &usual, calls, control)?;

        let each = if self.oracle == Oracle::Gradient { 2 * d } else { d * (d + 1) + 1 };
        let is_full = old.is_full() || (may_be_full && calls / each >= n.min(FULL_TERMS.0 * d));
        let count = match is_full {
            true => (calls / each).clamp(FULL_TERMS.0 * d, most_terms(d)),
            false => (calls / (2 * d)).clamp(DIAGONAL_TERMS.0, DIAGONAL_TERMS.1),
        };
        let mut terms = self.terms(count, sample)?;
        terms.extend(rare.into_iter().filter(|_| n > count));
        let sums = self.differences(old, &widths, &terms, is_full, control)?;
        let radius = sums.radius().unwrap_or(radius);

        // A column along which no term curved keeps its length, or at first takes the least of all.
        let mut lengths: Vec<f64> = (0..d).map(|j| widths[j] / sums.sizes[j].sqrt()).collect();
        let least = sums.curved().map(|j| lengths[j] * first.scales()[j]).reduce(f64::min);
        for j in (0..d).filter(|&j| !sums.sizes[j].is_normal()) {
            lengths[j] =
                if earlier.is_some() { 1.0 } else { least.unwrap_or(1.0) / first.scales()[j] };
        }
        let (mut scales, mut scratch) =
            (earlier.map_or(first.scales(), |last| last.scales).to_vec(), vec![0.0; d]);
        for (j, length) in lengths.iter().enumerate() {
            let mut moved =
                old.column(j, &mut scratch).iter().enumerate().filter(|(_, v)| **v != 0.0);
            if let (Some((parameter, v)), None) = (moved.next(), moved.next()) {
                scales[parameter] = v.abs() * length;
            }
        }
        let whitening = if is_full {
            let old = old.to_mat(d);
            let scaled = Mat::from_fn(d, d, |i, j| old[(i, j)] * lengths[j]);
            let floor = if n <= count { 0.0 } else { (d as f64 / count as f64).powi(2) };
            let stretch = Mat::from_fn(d, d, |i, j| scaled[(i, j)] / (LONGEST_STRETCH * scales[i]));
            let ridge = product(stretch.transpose(), stretch.as_ref());
            let correction = sums.inverse_root(&ridge, floor.max(LEAST_EIGENVALUE))?;
            Whitening::from_columns(&product(scaled.as_ref(), correction.as_ref()))
        } else {
            Whitening::scaling(scales.clone())
        };
        let term = self.term_curvature(&whitening, radius)?;
        let (largest, least) = if is_full { (1.0, Some(1.0)) } else { (term, None) };
        Ok(Survey { scales, whitening, spectrum: Spectrum { term, largest, least }, radius })
    }

    /// The differences of `terms` along the columns of `basis`, each times its width.
    fn differences(
        &mut self,
        basis: &Whitening,
        widths: &[f64],
        terms: &[Term],
        is_full: bool,
        control: &Control,
    ) -> Result<Differences> {
        let d = widths.len();
        let mut scratch = vec![0.0; d];
        let mut column =
            |j: usize| basis.column(j, &mut scratch).iter().map(|v| widths[j] * v).collect();
        let columns: Vec<Vec<f64>> = (0..d).map(&mut column).collect();
        let (mut firsts, mut seconds, mut slopes) = (Vec::new(), vec![0.0; d], vec![0.0; d]);
        let (mut sizes, mut hessian) =
            (vec![0.0; d], Symmetric::zeros(if is_full { d } else { 0 }));
        for &term in terms {
            for j in 0..d {
                let (first, second) = self.along(term, &columns[j])?;
                // A term that is not defined this far out is left out.
                let usable = |value: f64| if value.is_finite() { value } else { 0.0 };
                firsts.push(usable(first));
                slopes[j] += term.weight * usable(first).abs();
                seconds[j] = second;
                sizes[j] += term.weight * usable(second).abs();
                for i in (0..=j).filter(|_| is_full) {
                    let entry = match self.oracle {
                        _ if i == j => second,
                        Oracle::Gradient => inner(&self.image, &columns[i]),
                        _ => {
                            let (_, both) =
                                self.along(term, &moved(&columns[i], 1.0, &columns[j]))?;
                            0.5 * (both - seconds[i] - second)
                        }
                    };
                    hessian.add_to_entry(i, j, term.weight * usable(entry));
                }
                control.poll()?;
            }
        }
        Ok(Differences { slopes, sizes, hessian, firsts })
    }

    /// The mean of ‖Hₖ‖²/d in whitened coordinates: 1 if the terms' Hessians are all alike, and d
    /// if each has rank one. For vectors u and z of random signs, ‖Hₖ‖² is the mean of (uᵀHₖz)².
    fn term_curvature(&mut self, whitening: &Whitening, radius: f64) -> Result<f64> {
        let (d, terms, mut sum) = (self.x.len(), self.terms(SPREAD_TERMS, None)?, 0.0);
        let (length, mut v) = (radius / (2.0 * d as f64).sqrt(), vec![0.0; d]);
        for &term in terms.iter().cycle().take(SPREAD_TERMS) {
            let mut signs =
                || (0..d).map(|_| if self.rng.random() { length } else { -length }).collect();
            let (u, z): (Vec<f64>, Vec<f64>) = (signs(), signs());
            let mut product = 0.0;
            for sign in [1.0, -1.0] {
                whitening.apply(pulp::Scalar::new(), &moved(&u, sign, &z), &mut v);
                product += sign * self.along(term, &v)?.1 / (4.0 * length * length);
            }
            sum += product * product;
        }
        Ok((sum / (SPREAD_TERMS * d) as f64).min(d as f64).max(1.0))
    }
}
