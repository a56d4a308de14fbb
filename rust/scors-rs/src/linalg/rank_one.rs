//! Keeping up the inverse of a matrix to which outer products are added.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};

use crate::kernels::dispatch;
use crate::kernels::vector::{axpy, dot};

/// `out = matrix · v`, for a row-major square matrix.
pub(crate) fn multiply(matrix: &[f64], v: &[f64], out: &mut [f64]) {
    dispatch!(|simd| for (out, row) in out.iter_mut().zip(matrix.chunks_exact(v.len())) {
        *out = dot(simd, row, v);
    });
}

/// Sherman–Morrison in place, given `image` = H⁻¹Φ and `form` = ΦᵀH⁻¹Φ. Subtracting u uᵀ for one
/// scaled vector u gives both triangles the same rounding, so the inverse stays exactly symmetric.
pub(crate) fn downdate(inverse: &mut [f64], image: &mut [f64], form: f64, weight: f64) {
    if weight == 0.0 {
        return;
    }
    scale_for_downdate(image, form, weight);
    dispatch!(|simd| for (row, &u) in inverse.chunks_exact_mut(image.len()).zip(&*image) {
        axpy(simd, -u, image, row);
    });
}

/// Turns `image` into the vector u of [`downdate`].
#[inline]
pub(crate) fn scale_for_downdate(image: &mut [f64], form: f64, weight: f64) {
    let scale = (weight.recip() + form.max(0.0)).recip().sqrt();
    image.iter_mut().for_each(|u| *u *= scale);
}

/// Subtracts u uᵀ for each of these `vectors` of length `side`, in one sweep over the matrix.
pub(crate) fn subtract_outer_products(matrix: &mut [f64], vectors: &[f64], side: usize) {
    let vectors = MatRef::from_column_major_slice(vectors, side, vectors.len() / side);
    let matrix = MatMut::from_column_major_slice_mut(matrix, side, side);
    matmul(matrix, Accum::Add, vectors, vectors.transpose(), -1.0, Par::Seq);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernels::vector::inner;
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
