//! The single updates that the solvers are made of, for building other methods and for testing.

use ndarray::{Array1, Array2, ArrayView, ArrayView1, ArrayView2, Dimension};

use crate::error::{Result, ensure, finite, non_negative};
use crate::kernels::dispatch;
use crate::kernels::vector::{axpy, dot, inner};
use crate::linalg::moved;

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

/// `out = matrix · v`, for a row-major square matrix.
pub(super) fn multiply(matrix: &[f64], v: &[f64], out: &mut [f64]) {
    dispatch!(|simd| for (out, row) in out.iter_mut().zip(matrix.chunks_exact(v.len())) {
        *out = dot(simd, row, v);
    });
}

/// Sherman–Morrison in place, given `image` = H⁻¹Φ and `form` = ΦᵀH⁻¹Φ. Subtracting u uᵀ for one
/// scaled vector u gives both triangles the same rounding, so the inverse stays exactly symmetric.
pub(super) fn downdate(inverse: &mut [f64], image: &mut [f64], form: f64, weight: f64) {
    if weight == 0.0 {
        return;
    }
    let scale = (weight.recip() + form.max(0.0)).recip().sqrt();
    image.iter_mut().for_each(|u| *u *= scale);
    dispatch!(|simd| for (row, &u) in inverse.chunks_exact_mut(image.len()).zip(&*image) {
        axpy(simd, -u, image, row);
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::Symmetric;
    use crate::sampling::{Purpose, fill_normal, generator};

    #[test]
    fn the_inverse_stays_symmetric_and_positive_definite_over_ten_million_updates() {
        // The inverse and the plain sum each carry √1e7 roundings, times the condition number.
        check_long_run(1.0, 1e-4);
        check_long_run(0.01, 0.1);
    }

    /// Each column is five times the one before it, plus `novelty` times fresh noise.
    fn check_long_run(novelty: f64, tolerance: f64) {
        const D: usize = 6;
        let mut inverse: Vec<f64> = (0..D * D).map(|at| f64::from(at % (D + 1) == 0)).collect();
        let mut hessian = inverse.clone();
        let (mut rng, mut factor, mut image) = (generator(0, Purpose::Probe), [0.0; D], [0.0; D]);
        for _ in 0..10_000_000 {
            fill_normal(&mut rng, &mut factor);
            (1..D).for_each(|j| factor[j] = (factor[j - 1] + novelty * factor[j]) * 5.0);
            multiply(&inverse, &factor, &mut image);
            let form = inner(&factor, &image);
            downdate(&mut inverse, &mut image, form, 0.3);
            (0..D * D).for_each(|at| hessian[at] += 0.3 * factor[at / D] * factor[at % D]);
        }
        let entry = |i: usize, j: usize| inverse[i * D + j];
        assert!((0..D * D).all(|at| entry(at / D, at % D) == entry(at % D, at / D)));
        let scaled = |i, j| entry(i, j) / (entry(i, i) * entry(j, j)).sqrt();
        assert!(Symmetric::from_fn(D, scaled).eigen().unwrap().0[0] > 0.0);
        for i in 0..D {
            let one = inner(&inverse[i * D..][..D], &hessian[i * D..][..D]);
            assert!((one - 1.0).abs() < tolerance, "{one}");
        }
    }
}
