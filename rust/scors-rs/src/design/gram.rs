//! Sums of weighted outer products of rows: Hessians, and the covariance of the gradient.

use super::standardisation::Standardisation;
use crate::kernels::dense::{self, Panel};
use crate::kernels::levels::LevelSums;
use crate::kernels::vector::axpy;
use crate::kernels::{Aligned, LANES, Simd, dispatch, gram, sparse};
use crate::linalg::Symmetric;

/// The most values that wait for their updates, in all pairs of classes.
const MOST_WAITING: usize = 1 << 20;

/// A row of a tile that enters the Gram matrix of a pair of classes, which is 0 with one output.
#[derive(Clone, Copy)]
pub(crate) struct Pick {
    pub row: usize,
    pub pair: usize,
    pub weight: f64,
}

/// Dense rows that can be written out one after another.
pub(super) trait ScaledRows {
    /// Writes `roots[i] * row(from + i)` over the padded rows of `out`.
    fn scale_rows(&self, from: usize, roots: &[f64], out: &mut [f64]);
}

/// Σ weight · row rowᵀ. Dense rows wait, scaled by √|weight|, for one rank-k update.
#[derive(Clone, Default)]
struct Gram {
    /// The upper triangle of the numeric columns' square.
    numeric: Aligned,
    /// Rows of positive and of negative weight, and how many values each holds.
    waiting: [(Aligned, usize); 2],
    /// For each level: its sums with the padded numeric columns, with the levels that are not
    /// eliminated (only those after it, if it is one of them), and last with itself.
    levels: Vec<f64>,
}

/// Where the sums lie in a [`Gram`].
#[derive(Clone, Copy)]
struct Layout {
    /// The coordinates in all, those that are not eliminated, and those that are not levels.
    width: usize,
    head: usize,
    numeric: usize,
    /// The lengths of a padded numeric row, and of a level's sums.
    stride: usize,
    pitch: usize,
    /// The factors in all, and those that are not eliminated, which come first.
    factors: usize,
    kept: usize,
    /// Whether rows have a leading one, which a dense row's first slot stands for.
    intercept: bool,
}

/// The sum of `M ⊗ row rowᵀ` over rows, where `M` is a number, or for softmax a symmetric matrix
/// whose rows add up to zero. Such a matrix is Σ m (eₖ − eₗ)(eₖ − eₗ)ᵀ over pairs of classes, so
/// there is one Gram matrix for each pair, and a row costs only the pairs that it is added to.
///
/// It leaves out the cross-tables between two eliminated factors.
pub(crate) struct GramSum {
    layout: Layout,
    outputs: usize,
    /// Scratch space: the roots of some rows' weights, and one row.
    roots: Vec<f64>,
    row: Aligned,
    /// Values that may wait in one Gram matrix.
    batch: usize,
    grams: Vec<Gram>,
}

impl GramSum {
    /// For rows of this length.
    pub(crate) fn new(width: usize, outputs: usize) -> Self {
        Self::of_tiles(&Standardisation::identity(width, false), outputs)
    }

    /// For the padded rows of tiles in these coordinates.
    pub(crate) fn of_tiles(map: &Standardisation, outputs: usize) -> Self {
        let (width, head, numeric) = (map.width(), map.head(), map.numeric_width());
        let stride = numeric.max(1).next_multiple_of(LANES);
        let pitch = stride + (head - numeric + 1).next_multiple_of(LANES);
        let layout = Layout {
            width,
            head,
            numeric,
            stride,
            pitch,
            factors: map.factors.len(),
            kept: map.factors.iter().filter(|factor| factor.start < head).count(),
            intercept: map.intercept,
        };
        let pairs = (outputs * (outputs - 1) / 2).max(1);
        let batch =
            stride * gram::batch_rows(stride).min(MOST_WAITING / (pairs * stride)).max(LANES);
        let (roots, row) = Default::default();
        Self { layout, outputs, roots, row, batch, grams: vec![Gram::default(); pairs] }
    }

    /// The index of the pair of classes `l < k`.
    #[inline(always)]
    pub(crate) fn pair(k: usize, l: usize) -> usize {
        k * (k - 1) / 2 + l
    }

    /// Adds dense `rows`, each with its `levels`, to a sum with one output. No weight is negative.
    pub(super) fn add_rows(&mut self, rows: &dyn ScaledRows, weights: &[f64], levels: &[u32]) {
        let (layout, n, mut done) = (self.layout, weights.len(), 0);
        let (gram, stride) = (self.grams[0].ready(layout), layout.stride);
        self.roots.resize(n, 0.0);
        let roots = self.roots.iter_mut().zip(weights);
        dispatch!(|_simd| roots.for_each(|(root, w)| *root = w.sqrt()));
        while done < n {
            let (waiting, filled) = &mut gram.waiting[0];
            let count = (n - done).min((self.batch - *filled) / stride);
            waiting.reserve(self.batch);
            waiting.grow(*filled + count * stride);
            let (out, roots) = (&mut waiting[*filled..][..count * stride], &self.roots[done..]);
            rows.scale_rows(done, roots, out);
            if layout.intercept {
                out.iter_mut().step_by(stride).zip(roots).for_each(|(out, &root)| *out = root);
            }
            for levels in levels.chunks_exact(n) {
                let (levels, mut sums) = (&levels[done..][..count], layout.sums(&mut gram.levels));
                dispatch!(|simd| sums.add_rows(simd, levels, out, (roots, &weights[done..])));
            }
            (done, *filled) = (done + count, *filled + count * stride);
            if *filled == self.batch {
                gram.flush(stride);
            }
        }
        for (f, own) in levels.chunks_exact(n.max(1)).enumerate() {
            let others = &levels[if f < layout.kept { (f + 1) * n } else { 0 }..layout.kept * n];
            layout.sums(&mut gram.levels).add_pairs(own, others, weights, stride);
        }
    }

    /// Adds some of the dense `rows`, each with its `levels`.
    pub(super) fn add_picked_rows(
        &mut self,
        rows: &dyn ScaledRows,
        picks: &[Pick],
        levels: &[u32],
    ) {
        let (layout, mut row) = (self.layout, std::mem::take(&mut self.row));
        row.grow(layout.stride);
        let (n, mut own) = (levels.len() / layout.factors.max(1), vec![0; layout.factors]);
        dispatch!(|simd| for picks in picks.chunk_by(|a, b| a.row == b.row) {
            rows.scale_rows(picks[0].row, &[1.0], &mut row);
            row[..usize::from(layout.intercept)].fill(1.0);
            own.iter_mut().enumerate().for_each(|(f, own)| *own = levels[f * n + picks[0].row]);
            for &Pick { pair, weight, .. } in picks.iter().filter(|pick| pick.weight != 0.0) {
                self.add_dense(simd, pair, &row, weight);
                let sums = &mut self.grams[pair].levels;
                layout.add_levels(
                    sums,
                    &own,
                    weight,
                    #[inline(always)]
                    |sum| axpy(simd, weight, &row, sum),
                );
            }
        });
        self.row = row;
    }

    /// Adds a padded dense row to a pair.
    #[inline(always)]
    pub(crate) fn add_dense<S: Simd>(&mut self, simd: S, pair: usize, row: &[f64], weight: f64) {
        if weight == 0.0 {
            return;
        }
        let (gram, stride) = (self.grams[pair].ready(self.layout), self.layout.stride);
        let (rows, filled) = &mut gram.waiting[usize::from(weight < 0.0)];
        rows.reserve(self.batch);
        rows.grow(*filled + stride);
        let (root, out) = (weight.abs().sqrt(), &mut rows[*filled..][..stride]);
        dense::scale_rows(simd, Panel::new(row, 1, stride, stride), 0, &[root], out);
        if self.layout.intercept {
            out[0] = root;
        }
        *filled += stride;
        if *filled == self.batch {
            gram.flush(stride);
        }
    }

    /// Adds a sparse row, without its intercept and with indices that count from `origin`.
    #[inline(always)]
    pub(super) fn add_sparse<S: Simd>(
        &mut self,
        simd: S,
        pair: usize,
        row: (&[u32], &[f64]),
        origin: usize,
        weight: f64,
    ) {
        if weight == 0.0 {
            return;
        }
        let (layout @ Layout { stride, numeric, .. }, (mut indices, mut values)) =
            (self.layout, row);
        let gram = self.grams[pair].ready(layout);
        if layout.factors > 0 {
            let (own, levels) =
                indices.split_at(indices.partition_point(|&j| (j as usize) < numeric));
            (indices, values) = (own, &values[..own.len()]);
            layout.add_levels(&mut gram.levels, levels, weight, |sum| {
                sum[0] += weight * f64::from(layout.intercept);
                sparse::axpy(simd, weight, indices, values, sum);
            });
        }
        let sum = &mut *gram.numeric;
        if layout.intercept {
            sum[0] += weight;
            sparse::axpy(simd, weight, indices, values, &mut sum[origin..]);
        }
        sparse::rank_one(
            simd,
            weight,
            (indices, values),
            &mut sum[origin * (stride + 1)..],
            (stride - origin, stride),
        );
    }

    pub(crate) fn finish(mut self) -> Symmetric {
        let (layout @ Layout { width, head, .. }, outputs) = (self.layout, self.outputs);
        self.grams.iter_mut().for_each(|gram| gram.flush(layout.stride));
        if outputs == 1 {
            return std::mem::take(self.grams[0].ready(layout)).into_matrix(layout);
        }
        debug_assert_eq!(head, width, "softmax eliminates no factor");
        let mut out = Symmetric::zeros(width * outputs);
        for (k, l) in (1..outputs).flat_map(|k| (0..k).map(move |l| (k, l))) {
            let gram = std::mem::take(&mut self.grams[Self::pair(k, l)]);
            let Some(sum) = (!gram.numeric.is_empty()).then(|| gram.into_matrix(layout)) else {
                continue;
            };
            for i in 0..width {
                for class in [k, l] {
                    out.upper_mut(class * width + i)
                        .iter_mut()
                        .zip(sum.upper(i))
                        .for_each(|(cell, x)| *cell += x);
                }
                let cells = &mut out.upper_mut(l * width + i)[(k - l) * width - i..][..width];
                cells.iter_mut().enumerate().for_each(|(j, cell)| *cell = -sum.get(i, j));
            }
        }
        out
    }
}

impl Layout {
    #[inline(always)]
    fn sums(self, cells: &mut [f64]) -> LevelSums<'_> {
        LevelSums { cells, first: self.numeric, pitch: self.pitch }
    }

    /// Adds a row's `levels`, which rise. `numeric` adds its weighted numeric part to a sum.
    #[inline(always)]
    fn add_levels(
        self,
        sums: &mut [f64],
        levels: &[u32],
        weight: f64,
        numeric: impl Fn(&mut [f64]),
    ) {
        let mut sums = self.sums(sums);
        for (at, &level) in levels.iter().enumerate() {
            let Some(sums) = sums.of(level) else { continue };
            let (own, others) = sums.split_at_mut(self.stride);
            numeric(own);
            others[self.pitch - self.stride - 1] += weight;
            let others = &mut others[..self.head - self.numeric];
            for &other in
                if (level as usize) < self.head { &levels[at + 1..] } else { &levels[..at] }
            {
                others
                    .get_mut(other as usize - self.numeric)
                    .into_iter()
                    .for_each(|sum| *sum += weight);
            }
        }
    }
}

impl Gram {
    /// Allocates the sums, which a pair of classes that no row enters never needs.
    #[inline(always)]
    fn ready(&mut self, layout: Layout) -> &mut Self {
        if self.numeric.is_empty() {
            self.numeric.grow(layout.stride * layout.stride);
            self.levels = vec![0.0; (layout.width - layout.numeric) * layout.pitch];
        }
        self
    }

    fn flush(&mut self, stride: usize) {
        for ((rows, filled), sign) in self.waiting.iter_mut().zip([1.0, -1.0]) {
            let (rows, sum) = (&rows[..std::mem::take(filled)], &mut *self.numeric);
            if !rows.is_empty() {
                dispatch!(|simd| gram::rank_k(simd, sign, rows, stride, sum));
            }
        }
    }

    fn into_matrix(self, Layout { width, head, numeric, stride, pitch, .. }: Layout) -> Symmetric {
        let mut out = Symmetric::zeros(head);
        for (i, row) in self.numeric.chunks_exact(stride).enumerate().take(numeric) {
            out.upper_mut(i)[..numeric - i].copy_from_slice(&row[i..numeric]);
        }
        for (j, sums) in (numeric..head).zip(self.levels.chunks_exact(pitch)) {
            (0..numeric).for_each(|i| out.upper_mut(i)[j - i] = sums[i]);
            out.upper_mut(j).copy_from_slice(&sums[stride..][j - numeric..head - numeric]);
            out.upper_mut(j)[0] = sums[pitch - 1];
        }
        // The border may be far the largest thing in a fit, so it is packed where it lies.
        let mut cells = self.levels;
        for (level, from) in (head - numeric..width - numeric).map(|at| at * pitch).enumerate() {
            out.tail.diagonal.push(cells[from + pitch - 1]);
            cells.copy_within(from..from + numeric, level * head);
            let others = from + stride..from + stride + head - numeric;
            cells.copy_within(others, level * head + numeric);
        }
        cells.truncate((width - head) * head);
        out.tail.border = if cells.is_empty() { Vec::new() } else { cells };
        out
    }
}
