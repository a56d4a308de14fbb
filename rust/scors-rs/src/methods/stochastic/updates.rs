//! The single updates that the solvers are made of, for building other methods and for testing.

use ndarray::{Array1, Array2, ArrayView, ArrayView1, ArrayView2, Dimension};

use crate::error::{Result, ensure, finite, non_negative};
use crate::kernels::vector::inner;
use crate::linalg::moved;
use crate::linalg::rank_one::{downdate, multiply};

/// A checked row-major copy, every side of which is `side`.
fn checked<D: Dimension>(
    argument: &'static str,
    array: ArrayView<f64, D>,
    side: usize,
) -> Result<Vec<f64>> {
    let shape = array.shape();
    ensure!(side > 0, argument, "is empty; it needs at least one value");
    ensure!(
        shape.iter().all(|&n| n == side),
        argument,
        "has shape {shape:?}; each side must be {side}"
    );
    let values: Vec<f64> = array.iter().copied().collect();
    finite(argument, &values).map(|()| values)
}

fn representable(values: Vec<f64>) -> Result<Vec<f64>> {
    let finite = values.iter().all(|x| x.is_finite());
    ensure!(finite, "the update", "overflows; rescale its arguments");
    Ok(values)
}

/// One SCORS update: x − step · V Vᵀ gradient.
pub fn scors_update(
    x: ArrayView1<f64>,
    gradient: ArrayView1<f64>,
    direction: ArrayView1<f64>,
    step: f64,
) -> Result<Array1<f64>> {
    non_negative("step", step)?;
    let (x, d) = (checked("x", x, x.len())?, x.len());
    let (gradient, v) = (checked("gradient", gradient, d)?, checked("direction", direction, d)?);
    representable(moved(&x, -step * inner(&v, &gradient), &v)).map(Into::into)
}

/// One conditioned update: x − step · conditioner · gradient.
pub fn conditioned_step(
    x: ArrayView1<f64>,
    gradient: ArrayView1<f64>,
    conditioner: ArrayView2<f64>,
    step: f64,
) -> Result<Array1<f64>> {
    non_negative("step", step)?;
    let (x, d) = (checked("x", x, x.len())?, x.len());
    let (gradient, matrix) =
        (checked("gradient", gradient, d)?, checked("conditioner", conditioner, d)?);
    let mut direction = vec![0.0; d];
    multiply(&matrix, &gradient, &mut direction);
    representable(moved(&x, -step, &direction)).map(Into::into)
}

/// Given the inverse of a symmetric positive definite H, the inverse of H + weight · Φ Φᵀ.
pub fn sherman_morrison(
    inverse: ArrayView2<f64>,
    factor: ArrayView1<f64>,
    weight: f64,
) -> Result<Array2<f64>> {
    non_negative("weight", weight)?;
    let (factor, d) = (checked("factor", factor, factor.len())?, factor.len());
    let (mut inverse, mut image) = (checked("inverse", inverse, d)?, vec![0.0; d]);
    multiply(&inverse, &factor, &mut image);
    let form = inner(&factor, &image);
    ensure!(form >= 0.0, "inverse", "is not positive definite: factorᵀ·inverse·factor is {form}");
    downdate(&mut inverse, &mut image, form, weight);
    let inverse = representable(inverse)?;
    Ok(Array2::from_shape_fn((d, d), |(i, j)| inverse[i * d + j]))
}
