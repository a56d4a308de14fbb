//! Dense arrays of `f32` or `f64`, in any layout.

use std::ops::Range;

use ndarray::{Array2, ArrayView2};

use super::block::{Block, Real, Window};
use super::by_columns::{ColumnWindow, copy_rows};
use super::copied::Copied;
use super::matrix::Matrix;
use super::products::{DenseRows, Products};
use super::standardisation::Standardisation;
use crate::error::Result;
use crate::kernels::dense::{Ahead, standardise, widen};
use crate::kernels::{LANES, dispatch, prefetch};

/// Rows that are read in place are taken this many values at a time, which stay in the second-level
/// cache beside the next ones: at most the second number of rows, and like a copy below the third.
const WINDOW: (usize, usize, usize) = (1 << 14, 128, 16);

impl<'a, T: Real> From<ArrayView2<'a, T>> for Matrix<'a> {
    fn from(view: ArrayView2<'a, T>) -> Self {
        Self::new(view, view.dim(), None)
    }
}

impl<'a, T: Real> From<&'a Array2<T>> for Matrix<'a> {
    fn from(array: &'a Array2<T>) -> Self {
        array.view().into()
    }
}

impl<T: Real> Block for ArrayView2<'_, T> {
    fn copy(
        &self,
        runs: &[Range<usize>],
        map: &Standardisation,
        copied: &mut Copied,
    ) -> Result<()> {
        let d = self.ncols();
        if d == 0 {
            copied.append_dense(runs.iter().map(Range::len).sum());
        } else if let Some(all) = self.to_slice() {
            let cells = |run: &Range<usize>| &all[run.start * d..run.end * d];
            if runs.len() > 1 && copied.prefetches {
                runs.iter().for_each(|run| prefetch(cells(run)));
            }
            dispatch!(|_simd| for run in runs {
                load_contiguous(cells(run), d, map, copied);
            });
        } else if self.t().is_standard_layout() {
            return copy_rows(self, runs, map, copied);
        } else {
            for i in runs.iter().cloned().flatten() {
                load_row(self.row(i).iter().map(|&x| x.into()), map, copied);
            }
        }
        Ok(())
    }

    fn window<'a>(&'a self, map: &'a Standardisation) -> Option<Box<dyn Window + 'a>> {
        if self.ncols() == 0 || !self.is_standard_layout() && self.t().is_standard_layout() {
            return Some(Box::new(ColumnWindow::new(self, map)));
        }
        let (all, stride) = (
            self.row_major().filter(|_| map.is_identity())?,
            map.numeric_width().next_multiple_of(LANES),
        );
        let rows = DenseRows { cells: all, len: 0, pitch: self.ncols(), stride };
        Some(Box::new(RowWindow { all, first: map.first(), rows }))
    }

    fn row_major(&self) -> Option<&[f64]> {
        self.to_slice().filter(|_| size_of::<T>() == size_of::<f64>()).map(bytemuck::cast_slice)
    }

    fn extent(&self, rows: Range<usize>) -> Ahead {
        let cells = self
            .to_slice()
            .and_then(|all| all.get(rows.start * self.ncols()..rows.end * self.ncols()));
        cells.map(Ahead::of).unwrap_or_default()
    }
}

/// One run of row-major `f64`, unless its intercept or its padding would lie outside the array.
struct RowWindow<'a> {
    all: &'a [f64],
    first: usize,
    rows: DenseRows<&'a [f64]>,
}

impl Window for RowWindow<'_> {
    fn select(&mut self, runs: &[Range<usize>]) -> Result<bool> {
        let ([run], pitch, stride) = (runs, self.rows.pitch, self.rows.stride) else {
            return Ok(false);
        };
        let start = (run.start * pitch).checked_sub(self.first);
        let cells = start.and_then(|start| self.all.get(start..start + run.len() * pitch + stride));
        (self.rows.cells, self.rows.len) = (cells.unwrap_or_default(), run.len());
        Ok(cells.is_some())
    }

    fn capacity(&self) -> Option<usize> {
        let rows = (WINDOW.0 / self.rows.stride).min(WINDOW.1);
        (rows >= WINDOW.2).then(|| 1 << rows.ilog2())
    }

    fn products(&self) -> &dyn Products {
        &self.rows
    }
}

#[inline(always)]
fn load_contiguous<T: Real>(cells: &[T], d: usize, map: &Standardisation, copied: &mut Copied) {
    let (stride, first) = (copied.dense.stride, map.first());
    let out = copied.append_dense(cells.len() / d).chunks_exact_mut(stride);
    if map.is_identity() {
        for (row, out) in cells.chunks_exact(d).zip(out) {
            widen(row, &mut out[first..]);
        }
    } else {
        for (row, out) in cells.chunks_exact(d).zip(out) {
            standardise(row, &map.centre, &map.scale, &mut out[first..]);
        }
    }
}

pub(super) fn load_row(
    values: impl Iterator<Item = f64>,
    map: &Standardisation,
    copied: &mut Copied,
) {
    let out = &mut copied.append_dense(1)[map.first()..];
    for (j, (out, x)) in out.iter_mut().zip(values).enumerate() {
        let (centre, factor) = map.column(j);
        *out = (x - centre) * factor;
    }
}
