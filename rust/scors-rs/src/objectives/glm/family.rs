//! The families of a generalised linear model, and their losses on many rows at once.

use serde::{Deserialize, Serialize};

use super::losses::{self, Loss, normal_cdf};
use crate::error::{ensure, first_where, positive};
use crate::kernels::elementary::{exp_decay, ln};
use crate::kernels::{Simd, dispatch};
use crate::{Dataset, Error, Result};

/// The loss of a row with margin z and response y.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Family {
    /// ½(y − z)².
    Gaussian,
    /// ln(1 + eᶻ) − yz, for y in {0, 1}.
    Logistic,
    /// −ln Φ((2y − 1)z), for y in {0, 1}.
    Probit,
    /// eᶻ − yz, for y ≥ 0.
    Poisson,
    /// y e⁻ᶻ + z, for y > 0.
    Gamma,
    /// μ^(2−p)/(2 − p) − y μ^(1−p)/(1 − p) with μ = eᶻ.
    Tweedie {
        /// p: 0 (gaussian), or at least 1. It needs y ≥ 0, and y > 0 from 2 on.
        power: f64,
    },
    /// ½r² up to |r| = δ and δ|r| − ½δ² beyond, with r = y − z.
    Huber {
        /// δ, in the units of y.
        delta: f64,
    },
    /// ln Σₖ exp(zₖ) − z_y. The parameters are one block for each class.
    Softmax {
        /// How many classes there are; y is below this.
        classes: usize,
    },
}

/// Runs `scalar` with the family's [`Loss`], or `softmax`.
macro_rules! with_loss {
    ($family:expr, |$loss:ident| $scalar:expr, $softmax:expr) => {
        match $family {
            Family::Gaussian => with_loss!(@ $loss, losses::Gaussian, $scalar),
            Family::Logistic => with_loss!(@ $loss, losses::Logistic, $scalar),
            Family::Probit => with_loss!(@ $loss, losses::Probit, $scalar),
            Family::Poisson => with_loss!(@ $loss, losses::Poisson, $scalar),
            Family::Gamma => with_loss!(@ $loss, losses::Gamma, $scalar),
            Family::Tweedie { power } => with_loss!(@ $loss, losses::Tweedie(power), $scalar),
            Family::Huber { delta } => with_loss!(@ $loss, losses::Huber(delta), $scalar),
            Family::Softmax { .. } => $softmax,
        }
    };
    (@ $loss:ident, $value:expr, $scalar:expr) => {{
        let $loss = $value;
        $scalar
    }};
}

/// Unweighted losses of `n` rows. With several outputs, output `k` of row `i` is at `k * n + i`.
#[derive(Default)]
pub(crate) struct Losses {
    pub deviance: Vec<f64>,
    pub slope: Vec<f64>,
    /// For softmax, the probabilities p; its curvature is diag(p) − ppᵀ.
    pub curvature: Vec<f64>,
}

impl Family {
    /// Checks the family's own parameter, and names a Tweedie that is another family as that one.
    pub(crate) fn checked(self) -> Result<Self> {
        match self {
            Self::Tweedie { power: 0.0 } => return Ok(Self::Gaussian),
            Self::Tweedie { power: 1.0 } => return Ok(Self::Poisson),
            Self::Tweedie { power: 2.0 } => return Ok(Self::Gamma),
            Self::Tweedie { power } => {
                let valid = power > 1.0 && power.is_finite();
                ensure!(valid, "power", "of a Tweedie family must be 0 or at least 1, got {power}");
            }
            Self::Huber { delta } => positive("delta", delta)?,
            Self::Softmax { classes } => {
                ensure!(classes >= 2, "y", "has {classes} class, and softmax needs at least 2");
            }
            _ => {}
        }
        Ok(self)
    }

    /// Margins in a row.
    #[inline(always)]
    pub(crate) fn outputs(self) -> usize {
        if let Self::Softmax { classes } = self { classes } else { 1 }
    }

    pub(crate) fn is_classifier(self) -> bool {
        matches!(self, Self::Logistic | Self::Probit | Self::Softmax { .. })
    }

    /// Whether the margin is in the units of y, and not behind a link.
    pub(crate) fn has_identity_link(self) -> bool {
        matches!(self, Self::Gaussian | Self::Huber { .. })
    }

    pub(crate) fn has_dispersion(self) -> bool {
        matches!(self, Self::Gaussian | Self::Gamma | Self::Tweedie { .. })
    }

    /// Whether the curvature differs from its mean under the model.
    pub(crate) fn has_random_curvature(self) -> bool {
        matches!(self, Self::Probit | Self::Gamma | Self::Tweedie { .. })
    }

    /// The greatest curvature at any margin, if there is one.
    pub(crate) fn curvature_bound(self) -> Option<f64> {
        match self {
            Self::Gaussian | Self::Probit | Self::Huber { .. } => Some(1.0),
            Self::Logistic => Some(0.25),
            Self::Softmax { .. } => Some(0.5),
            Self::Poisson | Self::Gamma | Self::Tweedie { .. } => None,
        }
    }

    /// Checks that the responses and offsets suit the family.
    pub(crate) fn check_data(self, data: &Dataset) -> Result<()> {
        let (y, outputs) = (&*data.y, self.outputs());
        let (bad, rule) = match self {
            Self::Gaussian | Self::Huber { .. } => (None, ""),
            Self::Logistic | Self::Probit => {
                (first_where(y, |y| (y != 0.0) & (y != 1.0)), "labels that are 0 or 1")
            }
            Self::Softmax { classes } => (
                first_where(y, |y| y < 0.0 || y >= classes as f64 || y != (y as u64) as f64),
                "labels 0, 1, 2 and so on, below the number of classes",
            ),
            Self::Poisson | Self::Tweedie { power: ..2.0 } => {
                (first_where(y, |y| y < 0.0), "responses that are not negative")
            }
            Self::Gamma | Self::Tweedie { .. } => {
                (first_where(y, |y| y <= 0.0), "positive responses")
            }
        };
        if let Some(i) = bad {
            let family = format!("{self:?}").to_lowercase();
            let name = family.split(' ').next().unwrap_or_default();
            let reason = format!("is {} at row {i}, but the {name} family needs {rule}", y[i]);
            return Err(Error::invalid("y", reason));
        }
        let columns = data.offset.as_ref().map_or(outputs, |offset| offset.len() / y.len());
        ensure!(
            columns == outputs,
            "offset",
            "has {columns} column(s), but needs {outputs}: one, or for softmax one for each class"
        );
        Ok(())
    }

    /// The losses at margins `z`.
    pub(crate) fn evaluate(self, z: &[f64], y: &[f64], out: &mut Losses) {
        out.deviance.resize(y.len(), 0.0);
        out.slope.resize(z.len(), 0.0);
        out.curvature.resize(z.len(), 0.0);
        let Losses { deviance, slope, curvature } = out;
        dispatch!(|simd| with_loss!(
            self,
            |loss| scalar_losses(simd, loss, z, y, deviance, slope, curvature),
            softmax_losses(simd, z, y, deviance, slope, curvature)
        ));
    }

    /// Replaces one row's margins by the loss's derivatives in them. Softmax has several, and
    /// saying so lets a single one stay in a register.
    #[inline(always)]
    pub(crate) fn slopes<S: Simd>(self, simd: S, z: &mut [f64], y: f64) {
        with_loss!(
            self,
            |loss| z[0] = loss.at(simd, z[0], y).slope,
            if z.len() > 1 {
                self.invert_link(z);
                z[y as usize] -= 1.0;
            }
        );
    }

    /// Replaces the curvatures by their means under the model.
    pub(crate) fn information(self, z: &[f64], y: &[f64], curvature: &mut [f64]) {
        dispatch!(|simd| with_loss!(
            self,
            |loss| for ((out, &z), &y) in curvature.iter_mut().zip(z).zip(y) {
                *out = loss.information(simd, z, y);
            },
            ()
        ));
    }

    /// The loss less the deviance.
    pub(crate) fn least_loss(self, y: f64) -> f64 {
        with_loss!(self, |loss| loss.least(y), 0.0)
    }

    /// Replaces one row's margins by the mean response, or by the classes' probabilities.
    pub(crate) fn invert_link(self, z: &mut [f64]) {
        match self {
            Self::Gaussian | Self::Huber { .. } => {}
            Self::Logistic => z[0] = 1.0 / (1.0 + (-z[0]).exp()),
            Self::Probit => z[0] = normal_cdf(z[0]),
            Self::Poisson | Self::Gamma | Self::Tweedie { .. } => z[0] = z[0].exp(),
            Self::Softmax { .. } => {
                let top = z.iter().copied().fold(f64::NEG_INFINITY, f64::max);
                z.iter_mut().for_each(|z| *z = (*z - top).exp());
                let sum: f64 = z.iter().sum();
                z.iter_mut().for_each(|p| *p /= sum);
            }
        }
    }

    /// The logarithm of [`Family::invert_link`], without forming a mean that may round to 0 or 1.
    pub(crate) fn log_mean(self, z: &mut [f64]) {
        match self {
            Self::Gaussian | Self::Huber { .. } => z[0] = z[0].ln(),
            Self::Logistic => z[0] = z[0].min(0.0) - (-z[0].abs()).exp().ln_1p(),
            Self::Probit => z[0] = -losses::Probit.at(pulp::Scalar::new(), z[0], 1.0).deviance,
            Self::Poisson | Self::Gamma | Self::Tweedie { .. } => {}
            Self::Softmax { .. } => {
                let likeliest = (0..z.len()).fold(0, |a, b| if z[b] > z[a] { b } else { a });
                let (top, others) = (z[likeliest], (0..z.len()).filter(|&k| k != likeliest));
                let log_sum = others.map(|k| (z[k] - top).exp()).sum::<f64>().ln_1p();
                z.iter_mut().for_each(|z| *z = *z - top - log_sum);
            }
        }
    }
}

/// Turns the losses' curvatures into those of Newton's matrix; see [`Curvature`](super::Curvature).
pub(crate) fn newton_curvature(
    family: Family,
    smoothing: f64,
    z: &[f64],
    y: &[f64],
    curvature: &mut [f64],
) {
    match family {
        Family::Huber { delta } if smoothing > 0.0 => {
            for ((a, z), y) in curvature.iter_mut().zip(z).zip(y) {
                *a = losses::Huber(delta).smoothed_curvature(z - y, smoothing);
            }
        }
        Family::Tweedie { power: 2.0.. } => family.information(z, y, curvature),
        _ => {}
    }
}

#[inline(always)]
fn scalar_losses<S: Simd>(
    simd: S,
    loss: impl Loss,
    z: &[f64],
    y: &[f64],
    deviance: &mut [f64],
    slope: &mut [f64],
    curvature: &mut [f64],
) {
    let n = y.len();
    let (z, deviance) = (&z[..n], &mut deviance[..n]);
    let (slope, curvature) = (&mut slope[..n], &mut curvature[..n]);
    for i in 0..n {
        let point = loss.at(simd, z[i], y[i]);
        (deviance[i], slope[i], curvature[i]) = (point.deviance, point.slope, point.curvature);
    }
}

#[inline(always)]
fn softmax_losses<S: Simd>(
    simd: S,
    z: &[f64],
    y: &[f64],
    deviance: &mut [f64],
    slope: &mut [f64],
    probability: &mut [f64],
) {
    let n = y.len();
    let (top, sum) = (&mut deviance[..n], &mut vec![0.0; n][..]);
    top.fill(f64::NEG_INFINITY);
    for z in z.chunks_exact(n) {
        top.iter_mut().zip(z).for_each(|(top, &z)| *top = if z > *top { z } else { *top });
    }
    for (z, p) in z.chunks_exact(n).zip(probability.chunks_exact_mut(n)) {
        for i in 0..n {
            p[i] = exp_decay(simd, z[i] - top[i]);
            sum[i] += p[i];
        }
    }
    for i in 0..n {
        deviance[i] = deviance[i] - z[y[i] as usize * n + i] + ln(simd, sum[i]);
        sum[i] = sum[i].recip();
    }
    for p in probability.chunks_exact_mut(n) {
        p.iter_mut().zip(&*sum).for_each(|(p, scale)| *p *= scale);
    }
    slope.copy_from_slice(probability);
    y.iter().enumerate().for_each(|(i, &y)| slope[y as usize * n + i] -= 1.0);
}
