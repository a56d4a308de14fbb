//! The rows of a tile at one point.

use std::ops::Range;

use super::family::{Family, Losses};
use super::linear::LinearModel;
use crate::design::{Dataset, Tile, Vectors};
use crate::error::{Result, first_where};
use crate::kernels::dispatch;
use crate::kernels::vector::add_scaled;

/// A tile, with everything that depends on its linear predictors.
pub(crate) struct Evaluated<'a> {
    pub tile: Tile<'a>,
    pub y: Vec<f64>,
    pub weight: Vec<f64>,
    /// A run of one value a row for each output of each vector; the parameters' come first.
    pub predictors: Vec<f64>,
    pub losses: Losses,
}

impl<'a> Evaluated<'a> {
    /// For a tile whose rows can be read one by one.
    pub(crate) fn new(model: &LinearModel, data: &Dataset) -> Self {
        Self::of(Tile::new(&data.x, &model.standardisation))
    }

    pub(super) fn of(tile: Tile<'a>) -> Self {
        Self { tile, y: vec![], weight: vec![], predictors: vec![], losses: Losses::default() }
    }

    /// Loads `runs`, and multiplies them by `vectors`, which begin with θ.
    pub(crate) fn load(
        &mut self,
        model: &LinearModel,
        data: &Dataset,
        runs: &[Range<usize>],
        vectors: &Vectors,
    ) -> Result<()> {
        self.tile.load(&data.x, &model.standardisation, runs)?;
        self.evaluate(model.family, data, runs, vectors);
        Ok(())
    }

    /// [`Evaluated::load`] for a tile that holds `runs` already.
    pub(super) fn evaluate(
        &mut self,
        family: Family,
        data: &Dataset,
        runs: &[Range<usize>],
        vectors: &Vectors,
    ) {
        let (n, outputs) = (self.tile.len(), family.outputs());
        self.predictors.resize(vectors.count() * n, 0.0);
        self.tile.multiply(vectors, &mut self.predictors);
        self.y.clear();
        self.weight.clear();
        for run in runs {
            let at = self.y.len();
            self.y.extend_from_slice(&data.y[run.clone()]);
            match &data.weights {
                Some(weights) => self.weight.extend_from_slice(&weights[run.clone()]),
                None => self.weight.resize(self.y.len(), 1.0),
            }
            for (k, offset) in (0..outputs).zip(data.offset.iter().cycle()) {
                let (eta, offset) =
                    (&mut self.predictors[k * n + at..], &offset[run.start * outputs..]);
                match outputs {
                    1 => add_scaled(1.0, &offset[..run.len()], eta),
                    _ => (0..run.len()).for_each(|i| eta[i] += offset[i * outputs + k]),
                }
            }
        }
        family.evaluate(&self.predictors[..outputs * n], &self.y, &mut self.losses);
    }

    /// See [`Family::newton_curvature`].
    pub(crate) fn use_newton_curvature(&mut self, family: Family, smoothing: f64) {
        family.newton_curvature(smoothing, &self.predictors, &self.y, &mut self.losses.curvature);
    }

    /// Keeps the loss's own curvatures, but no lower than a share of Fisher's information.
    pub(super) fn use_floored_curvature(&mut self, family: Family) {
        /// Small enough to leave Newton's steps long, and large enough to keep them finite.
        const LEAST_SHARE: f64 = 0.05;
        let observed = self.losses.curvature.clone();
        self.use_newton_curvature(family, 0.0);
        let curvatures = self.losses.curvature.iter_mut().zip(observed);
        curvatures
            .for_each(|(curvature, observed)| *curvature = observed.max(LEAST_SHARE * *curvature));
    }

    /// Clears the losses of rows without weight, which may have overflowed.
    pub(super) fn mute_weightless(&mut self) {
        let n = self.weight.len();
        let first = dispatch!(|_simd| first_where(&self.weight, |w| w == 0.0));
        for i in (first.unwrap_or(n)..n).filter(|&i| self.weight[i] == 0.0) {
            let Losses { deviance, score, curvature } = &mut self.losses;
            for values in [deviance, score, curvature] {
                values[i..].iter_mut().step_by(n).for_each(|value| *value = 0.0);
            }
        }
    }
}
