//! Averages of the iterates, and the random scaling that gives them intervals.

use serde::{Deserialize, Serialize};

use super::Common;
use super::resuming::Snapshot;
use crate::encoding::{Floats, packed, require};
use crate::error::{Error, Result, ensure, non_negative};
use crate::kernels::elementary::{exp, ln};
use crate::kernels::vector::axpy;
use crate::kernels::{Simd, fma};

/// Up to this power, a sum of logarithmic weights cannot overflow.
const LARGEST_POWER: f64 = 50.0;

/// Which mean of the iterates x₁, x₂, … a solver returns. The start x₀ is not among them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Average {
    /// The last iterate.
    #[default]
    None,
    /// The plain mean.
    Uniform,
    /// The mean with weights ln(t + 1)^`power`, which forgets a bad start sooner.
    Logarithmic {
        /// w, from 0 to 50.
        power: f64,
    },
}

/// ln(t + 1)^power.
#[inline(always)]
pub(super) fn log_weight<S: Simd>(simd: S, t: u64, power: f64) -> f64 {
    let log = ln(simd, t as f64 + 1.0);
    if power == 2.0 { log * log } else { exp(simd, power * ln(simd, log)) }
}

pub(super) fn check_log_power(argument: &'static str, power: f64) -> Result<()> {
    non_negative(argument, power)?;
    ensure!(power <= LARGEST_POWER, argument, "must be at most {LARGEST_POWER}, got {power}");
    Ok(())
}

/// The weighted sum of the iterates. Either [`Averager::add`] takes in each whole iterate, or
/// [`Averager::count`] only counts it and a coordinate's share is settled when it changes.
pub(super) struct Averager {
    average: Average,
    burn_in: u64,
    total: f64,
    pub sum: Vec<f64>,
    scaling: Option<Scaling>,
}

/// Σ s²(x̄ₛ − m)² and its weighted mean m, by Welford's method, which does not cancel.
#[derive(Clone, Serialize, Deserialize)]
struct Scaling {
    weight: f64,
    #[serde(with = "packed")]
    mean: Vec<f64>,
    #[serde(with = "packed")]
    squares: Vec<f64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedAverage {
    total: f64,
    sum: Floats,
    scaling: Option<Scaling>,
}

impl Averager {
    pub(super) fn new(options: &Common, saved: &mut Snapshot) -> Result<Self> {
        let Common { average, burn_in, random_scaling, .. } = *options;
        if let Average::Logarithmic { power } = average {
            check_log_power("average_power", power)?;
        }
        if random_scaling && average != Average::Uniform {
            let other = "anything but the uniform average";
            return Err(Error::unsupported("random_scaling", other, "ask for that average"));
        }
        let len = if average == Average::None { 0 } else { saved.x.len() };
        let zeros = || vec![0.0; len];
        let SavedAverage { total, sum, scaling } = saved.average.take().unwrap_or_else(|| {
            let scaling = || Scaling { weight: 0.0, mean: zeros(), squares: zeros() };
            SavedAverage { total: 0.0, sum: Floats(zeros()), scaling: random_scaling.then(scaling) }
        });
        let lengths = scaling.as_ref().map(|scaling| [scaling.mean.len(), scaling.squares.len()]);
        let is_valid = lengths == random_scaling.then_some([len; 2])
            && (total == 0.0 || (total > 0.0 && len > 0));
        require(is_valid, "a wrong average")?;
        Ok(Self { average, burn_in, total, sum: sum.of_len(len, "the average")?, scaling })
    }

    pub(super) fn save(&self, saved: &mut Snapshot) {
        let (sum, scaling) = (Floats(self.sum.clone()), self.scaling.clone());
        saved.average = Some(SavedAverage { total: self.total, sum, scaling });
    }

    #[inline(always)]
    pub(super) fn is_on(&self) -> bool {
        !self.sum.is_empty()
    }

    pub(super) fn can_be_lazy(&self) -> bool {
        self.scaling.is_none()
    }

    #[inline(always)]
    pub(super) fn total(&self) -> f64 {
        self.total
    }

    /// Counts iterate `t` with `share` times its weight, which it returns.
    #[inline(always)]
    pub(super) fn count<S: Simd>(&mut self, simd: S, t: u64, share: f64) -> f64 {
        let weight = match self.average {
            _ if t <= self.burn_in => 0.0,
            Average::None => 0.0,
            Average::Uniform => share,
            Average::Logarithmic { power } => share * log_weight(simd, t, power),
        };
        self.total += weight;
        weight
    }

    #[inline(always)]
    pub(super) fn add<S: Simd>(&mut self, simd: S, t: u64, share: f64, x: &[f64]) {
        let weight = self.count(simd, t, share);
        if weight == 0.0 {
            return;
        }
        axpy(simd, weight, x, &mut self.sum);
        if let Some(Scaling { weight, mean, squares }) = &mut self.scaling {
            let (square, inverse) = (self.total * self.total, self.total.recip());
            *weight += square;
            let rate = square / *weight;
            for ((mean, squares), sum) in mean.iter_mut().zip(squares).zip(&self.sum) {
                let deviation = sum * inverse - *mean;
                *mean = fma(simd, rate, deviation, *mean);
                *squares = fma(simd, square * (1.0 - rate) * deviation, deviation, *squares);
            }
        }
    }

    /// The average, where `unsettled(j)` is missing from the sum; or `x` while there is none.
    pub(super) fn estimate(&self, x: &[f64], unsettled: impl Fn(usize) -> f64) -> Vec<f64> {
        if self.total == 0.0 {
            return x.to_vec();
        }
        self.sum.iter().enumerate().map(|(j, sum)| (sum + unsettled(j)) / self.total).collect()
    }

    /// √(Vⱼⱼ/n), with V = n⁻² Σ s²(x̄ₛ − x̄ₙ)². It is infinite until there are two iterates.
    pub(super) fn random_scale(&self) -> Option<Vec<f64>> {
        let (scaling, n) = (self.scaling.as_ref()?, self.total);
        let scale = |j: usize| {
            let shift = scaling.mean[j] - self.sum[j] / n;
            ((scaling.squares[j] + scaling.weight * shift * shift) / n.powi(3)).sqrt()
        };
        Some((0..self.sum.len()).map(|j| if n < 2.0 { f64::INFINITY } else { scale(j) }).collect())
    }
}
