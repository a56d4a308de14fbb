//! Settings, rows and sums, to and from the snapshot. Restoring a part checks it against the model.

use super::snapshot;
use crate::design::{Buffer, Dataset, Levels, Standardisation};
use crate::encoding::{Floats, Indices, Keys, damaged, require};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::linalg::Symmetric;
use crate::model::{GroupSums, LinearModel, OFFSET_SUMS, Responses, Setup, Totals};
use crate::newton::Quadratic;

/// Implements `From`, both ways, between two structs that have these fields.
macro_rules! copy_fields {
    ($working:ty, $saved:ty: $($field:ident),+) => {
        copy_fields!($working => $saved: $($field),+);
        copy_fields!($saved => $working: $($field),+);
    };
    ($from:ty => $to:ty: $($field:ident),+) => {
        impl From<$from> for $to {
            fn from(from: $from) -> Self {
                Self { $($field: from.$field),+ }
            }
        }
    };
}
pub(crate) use copy_fields;

copy_fields!(Estimator, snapshot::Settings:
    family, penalty, fit_intercept, covariance, tol, max_iter, seed, terms);
copy_fields!(Levels, snapshot::Levels: count, first, is_absorbed);
copy_fields!(Totals, snapshot::Totals:
    deviance, weight, weight_squares, score_squares, curvature, pearson);

impl snapshot::Rows {
    pub(crate) fn of(buffer: &Buffer) -> Self {
        let (indptr, indices, floats) = buffer.parts();
        let [values, y, weights, offset] = floats.map(|part| Floats(part.to_vec()));
        let indptr = indptr.map(|indptr| Indices(indptr.to_vec()));
        let (indices, codes) = (Indices(indices.to_vec()), Indices(buffer.codes.clone()));
        Self {
            values,
            indptr,
            indices,
            codes,
            y,
            weights,
            offset,
            clusters: Keys(buffer.clusters.clone()),
        }
    }

    pub(crate) fn restore(self, (family, columns, factors): snapshot::Shape) -> Result<Buffer> {
        let (shape, codes) = ((columns, family.outputs()), (self.codes.0, factors));
        let floats = [self.values.0, self.y.0, self.weights.0, self.offset.0];
        let suits = |rows: Dataset| family.check_data(&rows).is_ok();
        Buffer::from_parts(shape, self.indptr.map(|indptr| indptr.0), self.indices.0, codes, floats)
            .filter(|buffer| (0..=2).any(|ways| self.clusters.0.len() == ways * buffer.len()))
            .map(|mut buffer| {
                buffer.clusters = self.clusters.0;
                buffer
            })
            .filter(|buffer| buffer.len() == 0 || buffer.view().is_ok_and(suits))
            .ok_or_else(|| damaged("rows that do not suit the model"))
    }
}

impl snapshot::Groups {
    pub(crate) fn of(groups: &GroupSums) -> Self {
        let (keys, sums) = groups.parts();
        Self { keys: Keys(keys.to_vec()), sums: Floats(sums.to_vec()) }
    }

    pub(crate) fn restore(self, width: usize) -> Result<GroupSums> {
        GroupSums::from_parts(self.keys.0, self.sums.0, width)
            .ok_or_else(|| damaged("impossible sums of groups"))
    }
}

impl snapshot::Responses {
    pub(crate) fn of(responses: &Responses) -> Self {
        let Responses { rows, weight, mean, spread, terms, excess, lacks_offsets, .. } = *responses;
        let (classes, offsets) =
            (Floats(responses.classes.clone()), snapshot::Groups::of(&responses.offsets));
        Self { rows, weight, mean, spread, terms, classes, offsets, excess, lacks_offsets }
    }

    pub(crate) fn restore(self, outputs: usize) -> Result<Responses> {
        let Self { rows, weight, mean, spread, terms, excess, lacks_offsets, .. } = self;
        let is_empty = outputs == 1 || weight == 0.0 && self.classes.0.is_empty();
        let classes = self.classes.of_len(if is_empty { 0 } else { outputs }, "the classes")?;
        let offsets = self.offsets.restore(OFFSET_SUMS)?;
        Ok(Responses { rows, weight, mean, spread, terms, classes, offsets, excess, lacks_offsets })
    }
}

impl snapshot::Setup {
    pub(crate) fn of(setup: &Setup) -> Self {
        let Standardisation { centre, scale: factor, .. } = &setup.model.standardisation;
        let [centre, factor, spread, null] =
            [centre, factor, &setup.spread, &setup.null].map(|part| Floats(part.clone()));
        let (terms, deviations) = (setup.terms.clone(), Floats(setup.deviations.clone()));
        Self {
            centre,
            factor,
            spread,
            null,
            response_spread: setup.response_spread,
            terms,
            deviations,
        }
    }

    pub(crate) fn restore(self, raw: &LinearModel) -> Result<Setup> {
        let mut model = raw.clone();
        let map = &mut model.standardisation;
        let len = if self.centre.0.is_empty() { 0 } else { map.numeric() };
        map.centre = self.centre.of_len(len, "the centres")?;
        map.scale = self.factor.of_len(len, "the factors")?;
        map.centred = (0..len as u32).filter(|&j| map.centre[j as usize] != 0.0).collect();
        let is_invertible = map.scale.iter().all(|&factor| factor.is_normal() && factor > 0.0)
            && map.centre.iter().all(|centre| centre.is_finite());
        require(is_invertible, "an impossible centre or scale")?;
        let spread = self.spread.of_len(raw.width(), "the spreads")?;
        let null = self.null.of_len(raw.family.outputs(), "the null model")?;
        let (terms, deviations) = (self.terms, self.deviations.0);
        require(
            terms.check().is_ok() && deviations.iter().all(|&d| d > 0.0),
            "an impossible penalty",
        )?;
        Ok(Setup { model, spread, null, response_spread: self.response_spread, terms, deviations })
    }
}

/// The upper triangle of the square, row after row.
pub(crate) fn save_symmetric(matrix: &Symmetric) -> Floats {
    Floats((0..matrix.head()).map(|i| matrix.upper(i)).collect::<Vec<_>>().concat())
}

pub(crate) fn restore_symmetric(triangle: Floats, side: usize) -> Result<Symmetric> {
    let cells = triangle.of_len(side.saturating_mul(side + 1) / 2, "a matrix")?;
    Ok(Symmetric::from_fn(side, |i, j| cells[i * side - i * (i + 1) / 2 + j]))
}

impl snapshot::Matrix {
    pub(crate) fn of(matrix: &Symmetric) -> Self {
        let [border, diagonal] =
            [&matrix.tail.border, &matrix.tail.diagonal].map(|part| Floats(part.clone()));
        Self { triangle: save_symmetric(matrix), border, diagonal }
    }

    /// A matrix of the shape of the model's Hessian, or else a diagonal.
    pub(crate) fn restore(self, model: &LinearModel, is_diagonal: bool) -> Result<Symmetric> {
        let head = if is_diagonal { 0 } else { model.head() };
        let levels = model.dim() - head;
        let mut matrix = restore_symmetric(self.triangle, head)?;
        matrix.tail.border = self.border.of_len(head.saturating_mul(levels), "a matrix")?;
        matrix.tail.diagonal = self.diagonal.of_len(levels, "a matrix")?;
        Ok(matrix)
    }
}

impl snapshot::Quadratic {
    pub(crate) fn of(quadratic: &Quadratic) -> Self {
        let Quadratic { centre, totals, gradient, hessian } = quadratic;
        let [centre, gradient] = [centre, gradient].map(|values| Floats(values.clone()));
        Self { centre, totals: (*totals).into(), gradient, hessian: snapshot::Matrix::of(hessian) }
    }

    pub(crate) fn restore(self, model: &LinearModel, is_diagonal: bool) -> Result<Quadratic> {
        Ok(Quadratic {
            centre: self.centre.of_len(model.dim(), "the centre")?,
            totals: self.totals.into(),
            gradient: self.gradient.of_len(model.dim(), "the gradient")?,
            hessian: self.hessian.restore(model, is_diagonal)?,
        })
    }
}
