//! A row of softmax, whose curvature diag(p) − ppᵀ is the sum of p_c (e_c − p)(e_c − p)ᵀ.

use super::recursion::{Recursion, Scratch};
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, axpy, dot, inner};
use crate::linalg::Symmetric;
use crate::linalg::rank_one::{scale_for_downdate, subtract_outer_products};
use crate::model::Family;
use crate::model::implicit::softmax_step;

impl Recursion {
    /// Takes the step and adds the curvature. Returns the largest leverage of its terms.
    pub(super) fn learn_classes(
        &mut self,
        family: Family,
        (y, weight): (f64, f64),
        is_fitted: bool,
        scratch: &mut Scratch,
    ) -> f64 {
        let Scratch { after, centred: x, image: images, factor: updates, losses, .. } = scratch;
        let (classes, width, dim) = (after.len(), x.len(), self.theta.len());
        let mut leverage = 0.0;
        if is_fitted {
            family.evaluate(after, &[y], losses);
        } else {
            // Image k is P times the row in the place of class k, less the mean of those.
            images.resize(classes * dim, 0.0);
            dispatch!(|simd| for (j, row) in self.inverse.chunks_exact(dim).enumerate() {
                for (k, block) in row.chunks_exact(width).enumerate() {
                    images[k * dim + j] = dot(simd, block, x);
                }
            });
            centre_rows(images, dim);
            let mut forms: Vec<f64> = images.chunks_exact(width).map(|u| inner(u, x)).collect();
            forms.chunks_exact_mut(classes).for_each(|row| centre_rows(row, 1));
            let scores = softmax_step(family, (after, y), (&forms, weight), losses);
            for (image, score) in images.chunks_exact(dim).zip(scores) {
                add_scaled(-score, image, &mut self.theta);
            }
            leverage = find_updates(images, x, (&losses.curvature, weight), updates);
            subtract_outer_products(&mut self.inverse, updates, dim);
        }
        add_curvature(&mut self.hessian, x, &losses.curvature, weight);
        leverage
    }
}

/// The vector of each term's Sherman–Morrison update. The `images` follow P from term to term, so
/// that P itself is written only once. Returns the largest leverage.
fn find_updates(
    images: &mut [f64],
    x: &[f64],
    (p, weight): (&[f64], f64),
    updates: &mut Vec<f64>,
) -> f64 {
    let (dim, mut leverage) = (p.len() * x.len(), 0.0f64);
    updates.clear();
    updates.resize(images.len(), 0.0);
    for (c, update) in updates.chunks_exact_mut(dim).enumerate() {
        let share = |k: usize| f64::from(k == c) - p[k];
        for (k, image) in images.chunks_exact(dim).enumerate() {
            add_scaled(share(k), image, update);
        }
        let blocks = update.chunks_exact(x.len()).enumerate();
        let form: f64 = blocks.map(|(k, block)| share(k) * inner(block, x)).sum();
        scale_for_downdate(update, form, weight * p[c]);
        for (image, block) in images.chunks_exact_mut(dim).zip(update.chunks_exact(x.len())) {
            add_scaled(-inner(block, x), update, image);
        }
        leverage = leverage.max(weight * p[c] * form);
    }
    leverage
}

/// `hessian += weight * (diag(p) − ppᵀ) ⊗ xxᵀ`.
fn add_curvature(hessian: &mut Symmetric, x: &[f64], p: &[f64], weight: f64) {
    dispatch!(|simd| for k in 0..p.len() {
        // As a sum, since 1 − p loses its digits when a class is nearly certain.
        let others: f64 = p[..k].iter().chain(&p[k + 1..]).sum();
        for (j, value) in x.iter().enumerate() {
            let (own, later) = hessian.upper_mut(k * x.len() + j).split_at_mut(x.len() - j);
            let scale = weight * p[k] * value;
            axpy(simd, scale * others, &x[j..], own);
            for (block, p) in later.chunks_exact_mut(x.len()).zip(&p[k + 1..]) {
                axpy(simd, -scale * p, x, block);
            }
        }
    });
}

/// Subtracts the mean row from each row of this length.
fn centre_rows(rows: &mut [f64], length: usize) {
    let count = (rows.len() / length) as f64;
    for j in 0..length {
        let mean = rows[j..].iter().step_by(length).sum::<f64>() / count;
        rows[j..].iter_mut().step_by(length).for_each(|x| *x -= mean);
    }
}
