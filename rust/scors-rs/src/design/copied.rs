//! Rows that a block has copied out, as `f64` and with the intercept's one in front.

use super::products::{DenseRows, Products, SparseRows};
use super::row::Row;
use super::standardisation::Standardisation;
use crate::kernels::{Aligned, LANES};

pub(super) struct Copied {
    pub dense: DenseRows<Aligned>,
    sparse: SparseRows<Vec<u32>, Vec<f64>>,
    is_sparse: bool,
    pub width: usize,
    pub intercept: bool,
    /// Whether a block fetches scattered rows together first; not if its user has done so.
    pub prefetches: bool,
}

impl Copied {
    pub(super) fn new(map: &Standardisation, width: usize, is_sparse: bool) -> Self {
        let (intercept, (indices, values, spans)) = (map.intercept, Default::default());
        let stride = width.max(1).next_multiple_of(LANES);
        let dense = DenseRows { cells: Aligned::default(), len: 0, pitch: stride, stride };
        let sparse = SparseRows { indices, values, spans, skipped: map.first(), origin: 0 };
        Self { dense, sparse, is_sparse, width, intercept, prefetches: true }
    }

    pub(super) fn clear(&mut self) {
        self.dense.len = 0;
        self.sparse.indices.clear();
        self.sparse.values.clear();
        self.sparse.spans.clear();
    }

    /// Makes room for `count` dense rows, whose intercept and padding are already in place.
    #[inline(always)]
    pub(super) fn append_dense(&mut self, count: usize) -> &mut [f64] {
        let DenseRows { cells, len, stride, .. } = &mut self.dense;
        let (new, ready) = (*len * *stride..(*len + count) * *stride, cells.len());
        *len += count;
        if new.end > ready {
            cells.grow(new.end);
            cells[ready..]
                .iter_mut()
                .step_by(*stride)
                .for_each(|cell| *cell = f64::from(self.intercept));
        }
        &mut cells[new]
    }

    /// Appends a sparse row, whose indices already leave room for the intercept.
    #[inline(always)]
    pub(super) fn append_sparse(
        &mut self,
        indices: impl Iterator<Item = u32>,
        values: impl Iterator<Item = f64>,
    ) {
        let start = self.sparse.indices.len();
        if self.intercept {
            self.sparse.indices.push(0);
            self.sparse.values.push(1.0);
        }
        self.sparse.indices.extend(indices);
        self.sparse.values.extend(values);
        self.sparse.spans.push(start..self.sparse.indices.len());
    }

    #[inline(always)]
    pub(super) fn row(&self, i: usize) -> Row<'_> {
        match self.is_sparse {
            true => self.sparse.row(i),
            false => Row::Dense(&self.dense.cells[i * self.dense.stride..][..self.width]),
        }
    }

    pub(super) fn products(&self) -> &dyn Products {
        if self.is_sparse { &self.sparse } else { &self.dense }
    }
}
