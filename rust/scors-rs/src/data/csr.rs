//! Reading compressed sparse rows into tiles, which puts them in canonical form.

use std::ops::Range;

use super::matrix::Storage;
use super::{CsrIndex, Frame, Real, Tile};
use crate::error::ensure;
use crate::kernels::prefetch;
use crate::{Error, Result};

pub(super) struct Csr<'a, I, T> {
    columns: usize,
    indptr: &'a [I],
    indices: &'a [I],
    values: &'a [T],
}

fn malformed(fault: String) -> Error {
    Error::invalid("X", format!("is a malformed sparse matrix: {fault}; build it again"))
}

impl<'a, I: CsrIndex, T: Real> Csr<'a, I, T> {
    pub(super) fn new(
        columns: usize,
        indptr: &'a [I],
        indices: &'a [I],
        values: &'a [T],
    ) -> Result<Self> {
        ensure!(!indptr.is_empty(), "indptr", "is empty; it needs one entry more than X has rows");
        let stored = indptr[indptr.len() - 1].position();
        if indptr[0].position() != 0 || stored > indices.len() || indices.len() != values.len() {
            return Err(malformed(format!(
                "indptr must run from 0 to at most the length of its {} indices and {} values",
                indices.len(),
                values.len()
            )));
        }
        Ok(Self { columns, indptr, indices, values })
    }

    pub(super) fn non_zeros(&self) -> usize {
        self.indptr[self.indptr.len() - 1].position()
    }

    #[inline(always)]
    fn row(&self, i: usize) -> Result<(&[I], &[T])> {
        let span = self.indptr[i].position()..self.indptr[i + 1].position();
        let row = self.indices.get(span.clone()).zip(self.values.get(span));
        row.ok_or_else(|| malformed(format!("indptr decreases or is out of range at row {i}")))
    }

    /// The slow way: sorts the row, adds duplicates up, and fills in the centred columns.
    fn load_any(&self, i: usize, frame: &Frame, tile: &mut Tile) -> Result<()> {
        let (indices, values) = self.row(i)?;
        let mut entries: Vec<(usize, f64)> =
            indices.iter().zip(values).map(|(j, &x)| (j.position(), x.into())).collect();
        if entries.iter().any(|&(j, _)| j >= self.columns) {
            let last = self.columns - 1;
            return Err(malformed(format!("row {i} has a column index outside 0 to {last}")));
        }
        entries.extend(frame.centred.iter().map(|&j| (j as usize, 0.0)));
        entries.sort_by_key(|&(j, _)| j);
        entries.dedup_by(|later, kept| {
            let same = later.0 == kept.0;
            if same {
                kept.1 += later.1;
            }
            same
        });
        tile.append_sparse(
            entries.iter().map(|&(j, _)| (j + frame.first()) as u32),
            entries.iter().map(|&(j, x)| {
                let (centre, factor) = frame.map(j);
                (x - centre) * factor
            }),
        );
        Ok(())
    }
}

impl<I: CsrIndex, T: Real> Storage for Csr<'_, I, T> {
    fn load(&self, runs: &[Range<usize>], frame: &Frame, tile: &mut Tile) -> Result<()> {
        if runs.len() > 1 {
            for run in runs {
                let (indices, values) = self.row(run.start)?;
                prefetch(indices);
                prefetch(values);
            }
        }
        let (plain, first) = (frame.is_identity(), frame.first());
        for i in runs.iter().cloned().flatten() {
            let (indices, values) = self.row(i)?;
            let sorted = indices.iter().zip(indices.iter().skip(1));
            let sorted = sorted.fold(true, |all, (a, b)| all & (a.position() < b.position()));
            if plain && sorted && indices.last().is_none_or(|j| j.position() < self.columns) {
                let shifted = indices.iter().map(|j| (j.position() + first) as u32);
                tile.append_sparse(shifted, values.iter().map(|&x| x.into()));
            } else {
                self.load_any(i, frame, tile)?;
            }
        }
        Ok(())
    }
}
