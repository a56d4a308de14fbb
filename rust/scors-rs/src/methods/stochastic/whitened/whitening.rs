//! A matrix L with L Lᵀ near H⁻¹. In the coordinates z of x = L z, the Hessian is near the
//! identity.

use faer::Mat;
use serde::{Deserialize, Serialize};

use crate::encoding::packed;
use crate::kernels::Simd;
use crate::kernels::vector::{axpy, dot};

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Whitening {
    /// Each parameter is scaled. With `centres`, each block of `width` parameters begins with an
    /// intercept, which moves against the others as if their columns were centred.
    Diagonal {
        #[serde(with = "packed")]
        scales: Vec<f64>,
        #[serde(with = "packed")]
        centres: Vec<f64>,
        width: usize,
    },
    Full {
        #[serde(with = "packed")]
        columns: Vec<f64>,
    },
}

impl Whitening {
    pub(super) fn scaling(scales: Vec<f64>) -> Self {
        Self::Diagonal { width: scales.len(), scales, centres: Vec::new() }
    }

    /// These columns, and then zeros for the directions that the objective does not depend on.
    pub(super) fn from_columns(matrix: &Mat<f64>) -> Self {
        let mut columns: Vec<f64> = matrix.col_iter().flat_map(|c| c.iter().copied()).collect();
        columns.resize(matrix.nrows().pow(2), 0.0);
        Self::Full { columns }
    }

    pub(super) fn is_full(&self) -> bool {
        matches!(self, Self::Full { .. })
    }

    pub(super) fn has_dim(&self, dim: usize) -> bool {
        match self {
            Self::Diagonal { scales, centres, width } => {
                let is_centred = centres.len() == dim && dim.is_multiple_of(*width);
                scales.len() == dim && *width > 0 && (centres.is_empty() || is_centred)
            }
            Self::Full { columns } => Some(columns.len()) == dim.checked_mul(dim),
        }
    }

    /// The scales of a diagonal, or nothing.
    #[inline(always)]
    pub(super) fn scales(&self) -> &[f64] {
        if let Self::Diagonal { scales, .. } = self { scales } else { &[] }
    }

    /// The intercept that parameter `j` moves, and by what multiple of its own change.
    #[inline(always)]
    pub(super) fn coupling(&self, j: usize) -> Option<(usize, f64)> {
        let Self::Diagonal { centres, width, .. } = self else { return None };
        centres.get(j).map(|centre| (j - j % width, -centre))
    }

    /// `out` = Lᵀ `gradient`.
    #[inline(always)]
    pub(super) fn whiten<S: Simd>(&self, simd: S, gradient: &[f64], out: &mut [f64]) {
        match self {
            Self::Diagonal { scales, centres, width } => {
                out.copy_from_slice(gradient);
                for (out, centres) in out.chunks_exact_mut(*width).zip(centres.chunks_exact(*width))
                {
                    axpy(simd, -out[0], centres, out);
                }
                out.iter_mut().zip(scales).for_each(|(out, scale)| *out *= scale);
            }
            Self::Full { columns } => {
                for (out, column) in out.iter_mut().zip(columns.chunks_exact(gradient.len())) {
                    *out = dot(simd, column, gradient);
                }
            }
        }
    }

    /// `out` = L `z`.
    #[inline(always)]
    pub(super) fn apply<S: Simd>(&self, simd: S, z: &[f64], out: &mut [f64]) {
        match self {
            Self::Diagonal { scales, centres, width } => {
                out.iter_mut().zip(scales).zip(z).for_each(|((out, scale), z)| *out = scale * z);
                for (out, centres) in out.chunks_exact_mut(*width).zip(centres.chunks_exact(*width))
                {
                    out[0] -= dot(simd, centres, out);
                }
            }
            Self::Full { columns } => {
                out.fill(0.0);
                for (&z, column) in z.iter().zip(columns.chunks_exact(z.len())) {
                    axpy(simd, z, column, out);
                }
            }
        }
    }

    /// L eⱼ, for which `scratch` may be written over.
    #[inline(always)]
    pub(super) fn column<'a>(&'a self, j: usize, scratch: &'a mut [f64]) -> &'a [f64] {
        if let Self::Full { columns } = self {
            return &columns[j * scratch.len()..][..scratch.len()];
        }
        scratch.fill(0.0);
        scratch[j] = self.scales()[j];
        if let Some((intercept, multiple)) = self.coupling(j) {
            scratch[intercept] += multiple * self.scales()[j];
        }
        scratch
    }

    pub(super) fn to_mat(&self, dim: usize) -> Mat<f64> {
        let (mut matrix, mut scratch) = (Mat::zeros(dim, dim), vec![0.0; dim]);
        (0..dim)
            .for_each(|j| matrix.col_as_slice_mut(j).copy_from_slice(self.column(j, &mut scratch)));
        matrix
    }
}

/// The curvature in whitened coordinates, which sets the steps.
#[derive(Clone, Copy)]
pub(super) struct Spectrum {
    /// L: steps of 1/L along the terms' own gradients are stable.
    pub term: f64,
    /// A bound on the Hessian's largest eigenvalue, and its least one above zero if that is known.
    pub largest: f64,
    pub least: Option<f64>,
}
