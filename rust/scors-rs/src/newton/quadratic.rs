//! Rows that are gone, remembered as a quadratic.

use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{Symmetric, moved};
use crate::model::{LinearModel, Summary, Totals};

/// The sum of second-order expansions of losses, each taken where its rows were last seen.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Quadratic {
    pub centre: Vec<f64>,
    /// Its deviance is the quadratic's value at the centre.
    pub totals: Totals,
    pub gradient: Vec<f64>,
    pub hessian: Symmetric,
}

impl Quadratic {
    pub(crate) fn zero(model: &LinearModel, centre: &[f64]) -> Self {
        let (gradient, hessian) = (vec![0.0; centre.len()], model.zero_hessian());
        Self { centre: centre.to_vec(), totals: Totals::default(), gradient, hessian }
    }

    /// The value and the gradient at `theta`.
    pub(crate) fn at(&self, theta: &[f64]) -> (f64, Vec<f64>) {
        if theta == self.centre {
            return (self.totals.deviance, self.gradient.clone());
        }
        let change = moved(theta, -1.0, &self.centre);
        let gradient = moved(&self.gradient, 1.0, &self.hessian.apply(&change));
        let rise = 0.5 * (inner(&self.gradient, &change) + inner(&gradient, &change));
        (self.totals.deviance + rise, gradient)
    }

    /// The quadratic of rows that were summarised at `theta`, with their Hessian or its diagonal.
    pub(crate) fn of(theta: &[f64], rows: Summary) -> Self {
        let Summary { totals, gradient, diagonal, hessian, .. } = rows;
        let hessian = hessian.unwrap_or_else(|| Symmetric::from_diagonal(diagonal));
        Self { centre: theta.to_vec(), totals, gradient, hessian }
    }

    /// Makes `theta` the centre of the same function.
    pub(crate) fn move_to(&mut self, theta: &[f64]) {
        (self.totals.deviance, self.gradient) = self.at(theta);
        self.centre.copy_from_slice(theta);
    }

    /// Adds the value and the gradient that `other` has at this centre, and `scale` times its
    /// Hessian.
    pub(crate) fn add(&mut self, scale: f64, other: &Self) {
        let (deviance, gradient) = other.at(&self.centre);
        self.totals.add(&Totals { deviance, ..other.totals });
        add_scaled(1.0, &gradient, &mut self.gradient);
        self.hessian.add(scale, &other.hessian);
    }

    /// Takes in rows that were summarised at `theta`, which becomes the centre.
    pub(crate) fn absorb(&mut self, theta: &[f64], rows: &Summary) {
        self.move_to(theta);
        self.totals.add(&rows.totals);
        add_scaled(1.0, &rows.gradient, &mut self.gradient);
        rows.hessian.iter().for_each(|hessian| self.hessian.add(1.0, hessian));
    }
}
