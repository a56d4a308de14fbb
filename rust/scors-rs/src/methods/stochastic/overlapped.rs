//! Plain SGD and coordinate SCORS on a dense linear model, with consecutive steps overlapped.
//!
//! A step is one chain (dot product, loss, update), and the processor mostly waits on it. Here each
//! update is applied one step late, so the next dot product runs beside the loss. The linear
//! predictor is corrected for the late update, so the iterates are the same up to rounding.

use super::resuming::{Resumable, Snapshot};
use super::terms::Terms;
use super::{Average, Common, PowerStep};
use crate::control::Control;
use crate::error::Result;
use crate::kernels::vector::{axpy_and_dot, dot};
use crate::kernels::{Simd, dispatch};
use crate::linalg::moved;
use crate::model::{FiniteSum, Structure};
use crate::optim::{Method, Status, stride_for};
use crate::sampling::{Coordinates, Generator};

pub(super) struct Overlapped<'a> {
    terms: Terms<'a>,
    /// `None` for SGD.
    coordinates: Option<(Coordinates, Generator)>,
    step: PowerStep,
    /// The iterate, but for `late` times `late_row`, or for SCORS `late` at `late_coordinate`.
    x: Vec<f64>,
    late: f64,
    late_row: Vec<f64>,
    late_coordinate: usize,
    n: u64,
}

impl<'a> Overlapped<'a> {
    /// A ridge or an average would need each iterate in time.
    pub(super) fn suits(problem: &dyn FiniteSum, common: &Common) -> bool {
        let Structure::Linear(glm) = problem.structure() else { return false };
        let simple = glm.model.family.outputs() == 1 && !glm.data.x.is_sparse();
        simple
            && problem.penalty().l2 == 0.0
            && common.average == Average::None
            && !common.random_scaling
    }

    pub(super) fn new(
        terms: Terms<'a>,
        coordinates: Option<(Coordinates, Generator)>,
        step: PowerStep,
        saved: &Snapshot,
    ) -> Self {
        let (x, late_row, n) = (saved.x.clone(), vec![0.0; saved.x.len()], saved.n_iter);
        Self { terms, coordinates, step, x, late: 0.0, late_row, late_coordinate: 0, n }
    }

    #[inline(always)]
    fn window<S: Simd>(&mut self, simd: S, count: usize) {
        let Self { terms, x, .. } = self;
        let (mut late, mut j, mut previous) = (self.late, self.late_coordinate, &self.late_row[..]);
        for i in 0..count {
            self.n += 1;
            let (step, row) = (self.step.at(simd, self.n), terms.row_and_fetch(i).values());

            late = if let Some((coordinates, rng)) = &mut self.coordinates {
                let predictor = dot(simd, row, x) + late * row[j];
                x[j] += late;
                let inverse_probability;
                (j, inverse_probability) = coordinates.draw(rng);
                -step * inverse_probability * row[j] * terms.score(simd, i, predictor)
            } else {
                let predictor = axpy_and_dot(simd, late, previous, x, row);
                previous = row;
                -step * terms.score(simd, i, predictor)
            };
        }
        (self.late, self.late_coordinate) = (late, j);
        if self.coordinates.is_none() {
            self.late_row.copy_from_slice(self.terms.row(count - 1).values());
        }
    }
}

impl Method for Overlapped<'_> {
    fn advance(&mut self, count: u64, _: &Control) -> Result<Option<Status>> {
        let end = self.n + count;
        dispatch!(|simd| {
            while self.n < end {
                let loaded = self.terms.load(end - self.n)?;
                self.window(simd, loaded);
            }
            Ok(None)
        })
    }

    fn stride(&self) -> u64 {
        stride_for(self.x.len())
    }

    fn estimate(&self) -> Vec<f64> {
        let mut x = moved(&self.x, self.late, &self.late_row);
        if self.coordinates.is_some() {
            x[self.late_coordinate] += self.late;
        }
        x
    }
}

impl Resumable for Overlapped<'_> {
    fn save(&mut self, saved: &mut Snapshot) {
        (saved.n_iter, saved.x) = (self.n, self.estimate());
        saved.directions = self.coordinates.as_ref().map(|(_, rng)| rng.clone());
        self.terms.save(saved);
    }
}
