//! A family with the coordinates of its parameters, and what a row of it costs.

use serde::{Deserialize, Serialize};

use super::family::Family;
use crate::control::Control;
use crate::design::{Dataset, Standardisation};
use crate::error::Result;
use crate::linalg::{Factor, Inverse, Root, Symmetric};
use crate::memory::ensure_room;

/// Vectors of the parameters' length that a solver may hold at once.
const WORKING_VECTORS: f64 = 24.0;

/// The parameters are one block for each output, and each block begins with its intercept, if any.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LinearModel {
    pub family: Family,
    pub standardisation: Standardisation,
}

impl LinearModel {
    /// A model of the columns as they are.
    pub(crate) fn raw(family: Family, columns: usize, intercept: bool) -> Result<Self> {
        let dim = (columns as f64 + 1.0) * family.outputs() as f64;
        ensure_room("the coefficients", WORKING_VECTORS * dim, "use fewer columns or classes")?;
        Ok(Self { family, standardisation: Standardisation::identity(columns, intercept) })
    }

    /// The parameters of one output.
    pub(crate) fn width(&self) -> usize {
        self.standardisation.width()
    }

    /// The number of parameters.
    pub(crate) fn dim(&self) -> usize {
        self.width() * self.family.outputs()
    }

    pub(crate) fn is_intercept(&self, j: usize) -> bool {
        self.standardisation.intercept && j.is_multiple_of(self.width())
    }

    /// The parameters that are not eliminated.
    pub(crate) fn head(&self) -> usize {
        self.dim() - self.standardisation.tail
    }

    /// Whether several factors are eliminated, so that a Hessian has cross-tables.
    pub(crate) fn is_crossed(&self) -> bool {
        self.standardisation.eliminated().count() > 1
    }

    /// The same model with only absorbed factors eliminated, since the others have a covariance.
    pub(crate) fn for_covariance(&self) -> Self {
        Self {
            family: self.family,
            standardisation: self.standardisation.eliminating_only_effects(),
        }
    }

    /// The values that a stored Hessian holds.
    pub(crate) fn hessian_cells(&self) -> f64 {
        (self.head() as f64 + 1.0) * self.dim() as f64
    }

    pub(crate) fn zero_hessian(&self) -> Symmetric {
        Symmetric::with_tail(self.head(), self.standardisation.tail)
    }

    /// Checks that the matrices of a factorisation, and of each thread's pass, fit in memory.
    pub(crate) fn ensure_room_for_matrices(&self, control: &Control) -> Result<()> {
        let count = (6 + 3 * control.threads()) as f64 * self.hessian_cells();
        ensure_room("the Hessian", count, "use fewer columns, or a method without a Hessian")
    }

    /// Softmax does not change when one vector is added to every class's parameters. Giving those
    /// directions curvature makes a Hessian regular, and leaves a step that sums to zero as it is.
    /// This gives the curvature to add for each column, or nothing if there is one output.
    fn gauge(&self, hessian: &Symmetric) -> Vec<f64> {
        let (width, classes) = (self.width(), self.family.outputs());
        let trace = |j| (j..self.dim()).step_by(width).map(|at| hessian.get(at, at)).sum::<f64>();
        (0..width).filter(|_| classes > 1).map(|j| trace(j) / (classes * classes) as f64).collect()
    }

    /// Makes each of the first `count` parameters of softmax sum to zero over the classes.
    pub(crate) fn centre_classes(&self, theta: &mut [f64], count: usize) {
        let (width, classes) = (self.width(), self.family.outputs());
        for j in (0..count).filter(|_| classes > 1) {
            let mean = theta[j..].iter().step_by(width).sum::<f64>() / classes as f64;
            theta[j..].iter_mut().step_by(width).for_each(|x| *x -= mean);
        }
    }

    /// The factor of `rows` plus a diagonal and the [`gauge`](Self::gauge). Given `root`, the QR
    /// factor of the same rows, it is worked out from that, with twice the digits.
    pub(crate) fn factorise(
        &self,
        rows: &Symmetric,
        root: Option<&Root>,
        added: &[f64],
        control: &Control,
    ) -> Result<Inverse> {
        if rows.head() < rows.side() {
            return Inverse::eliminating(rows, added, control);
        }
        let (mut sum, width, dim) = (rows.clone(), self.width(), self.dim());
        sum.add_diagonal(added);
        let gauge = self.gauge(&sum);
        let Some(mut root) = root.cloned() else {
            for (at, curvature) in (0..dim).zip(gauge.iter().cycle()) {
                sum.upper_mut(at).iter_mut().step_by(width).for_each(|cell| *cell += curvature);
            }
            return Ok(Factor::new(&sum).into());
        };
        for (j, curvature) in added.iter().enumerate().filter(|(_, added)| **added > 0.0) {
            root.push([(j, curvature.sqrt())]);
        }
        for (j, curvature) in gauge.iter().enumerate() {
            root.push((j..dim).step_by(width).map(|at| (at, curvature.sqrt())));
        }
        Ok(Factor::from_root(root).into())
    }
}

/// Rough costs of one row, in processor cycles. They decide how work is split and when a Hessian
/// is worth sampling, and depend on the problem alone, never on the machine.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowCost {
    pub gradient: f64,
    pub hessian: f64,
}

impl RowCost {
    /// The cycles of one loss, and of choosing a row for one Gram matrix.
    const LOSS: f64 = 15.0;
    const CHOICE: f64 = 8.0;
    /// The cycles of reading one factor's level and adding to its sum.
    const LEVEL: f64 = 6.0;

    pub(crate) fn new(family: Family, row_length: usize, sparse: bool) -> Self {
        let (m, k) = (row_length as f64 + 1.0, family.outputs() as f64);
        let (read, product, outer) = match sparse {
            true => (2.0 * m, 3.0 * m, 1.2 * m * m),
            false => (m, 0.5 * m, m * (m + 12.0) / 12.0),
        };
        let hessian = Self::grams(family) * (outer + Self::CHOICE);
        Self { gradient: read + k * (product + Self::LOSS), hessian }
    }

    pub(crate) fn of(family: Family, data: &Dataset) -> Self {
        let (numeric, factors) = data.x.parts();
        let (cost, k) =
            (Self::new(family, numeric.row_length(), numeric.is_sparse()), factors.len() as f64);
        let outer = k * (Self::LEVEL + k + 0.4 * numeric.row_length() as f64);
        let gradient = cost.gradient + k * Self::LEVEL * (1.0 + family.outputs() as f64) / 2.0;
        Self { gradient, hessian: cost.hessian + Self::grams(family) * outer }
    }

    /// The Gram matrices that a row enters: one, or for softmax one for each pair of classes.
    pub(crate) fn grams(family: Family) -> f64 {
        let k = family.outputs() as f64;
        (k * (k - 1.0) / 2.0).max(1.0)
    }
}
