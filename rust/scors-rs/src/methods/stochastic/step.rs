//! Step schedules.

use crate::encoding::damaged;
use crate::error::{Result, ensure, non_negative, positive};
use crate::kernels::Simd;
use crate::kernels::elementary::{exp, ln};

/// The step γₙ = `scale` / (n + `offset`)^`power`, for n = 1, 2, …. Power 0 is a constant step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PowerStep {
    pub(crate) scale: f64,
    pub(crate) power: f64,
    pub(crate) offset: f64,
}

impl PowerStep {
    /// Needs `scale` > 0, `power` from 0 to 1, and `offset` ≥ 0.
    pub fn new(scale: f64, power: f64, offset: f64) -> Result<Self> {
        positive("scale", scale)?;
        ensure!((0.0..=1.0).contains(&power), "power", "must be from 0 to 1, got {power}");
        non_negative("offset", offset)?;
        Ok(Self { scale, power, offset })
    }

    /// The schedule that starts near `first` and begins to fall after `offset` steps.
    pub(crate) fn starting_at(first: f64, power: f64, offset: f64) -> Self {
        Self { scale: first * offset.powf(power), power, offset }
    }

    pub(super) fn save(self) -> [f64; 3] {
        [self.scale, self.power, self.offset]
    }

    pub(super) fn restore([scale, power, offset]: [f64; 3]) -> Result<Self> {
        Self::new(scale, power, offset).map_err(damaged)
    }

    #[inline(always)]
    pub(crate) fn at<S: Simd>(&self, simd: S, n: u64) -> f64 {
        let base = n as f64 + self.offset;
        match self.power {
            1.0 => self.scale / base,
            0.5 => self.scale / base.sqrt(),
            power => self.scale * exp(simd, -power * ln(simd, base)),
        }
    }
}
