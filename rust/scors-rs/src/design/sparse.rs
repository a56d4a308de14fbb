//! Reading compressed sparse rows into tiles, which puts them in canonical form.
//!
//! The arrays may be lent by Python, where another thread can change them after any check. So a
//! check here makes an error clear, but no access to memory may rely on it.

use std::ops::Range;
use std::sync::OnceLock;

use super::block::{Block, CsrIndex, Real, Window};
use super::copied::Copied;
use super::matrix::Matrix;
use super::products::{Products, SparseRows};
use super::standardisation::Standardisation;
use crate::error::{Error, Result, ensure};
use crate::kernels::{dispatch, prefetch};

struct Csr<'a, I, T> {
    columns: usize,
    indptr: &'a [I],
    indices: &'a [I],
    values: &'a [T],
    stored: usize,
    canonical: OnceLock<bool>,
}

fn malformed(fault: String) -> Error {
    Error::invalid("X", format!("is a malformed sparse matrix: {fault}; build it again"))
}

impl<'a> Matrix<'a> {
    /// A compressed sparse row matrix: row `i` is at `indptr[i]..indptr[i + 1]` of `indices` and
    /// `values`. Indices may be unsorted, and duplicates are added. Each row's structure is
    /// checked as it is read.
    pub fn csr<I: CsrIndex, T: Real>(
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
        let csr = Csr { columns, indptr, indices, values, stored, canonical: OnceLock::new() };
        Ok(Self::new(csr, (indptr.len() - 1, columns), Some(stored)))
    }
}

/// Canonical rows of 32-bit indices and `f64` values.
struct CsrWindow<'a, I> {
    indptr: &'a [I],
    rows: SparseRows<&'a [u32], &'a [f64]>,
}

impl<I: CsrIndex> Window for CsrWindow<'_, I> {
    fn select(&mut self, runs: &[Range<usize>]) -> Result<bool> {
        self.rows.spans.clear();
        for run in runs {
            let ends = self.indptr[run.start..=run.end].windows(2);
            self.rows.spans.extend(ends.map(|ends| ends[0].position()..ends[1].position()));
        }
        Ok(true)
    }

    fn products(&self) -> &dyn Products {
        &self.rows
    }
}

impl<I: CsrIndex, T: Real> Csr<'_, I, T> {
    #[inline(always)]
    fn row(&self, i: usize) -> Result<(&[I], &[T])> {
        let span = self.indptr[i].position()..self.indptr[i + 1].position();
        let row = self.indices.get(span.clone()).zip(self.values.get(span));
        row.ok_or_else(|| malformed(format!("indptr decreases or is out of range at row {i}")))
    }

    /// Whether every row's `indices` rise and are in range. A scan without regard to rows
    /// vectorises, and then only the falls from one row to the next remain to be told apart.
    fn is_canonical(&self, indices: &[u32]) -> bool {
        let (largest, falls) = dispatch!(|_simd| {
            let (mut largest, mut falls) = (indices.first().copied().unwrap_or(0), 0u32);
            for (a, b) in indices.iter().zip(indices.get(1..).unwrap_or_default()) {
                (largest, falls) = (largest.max(*b), falls.wrapping_add(u32::from(a >= b)));
            }
            (largest, falls)
        });
        let mut between_rows = 0;
        for ends in self.indptr.windows(2) {
            let (start, end) = (ends[0].position(), ends[1].position());
            if start > end || end > indices.len() {
                return false;
            }
            between_rows +=
                u32::from(0 < start && start < end && indices[start - 1] >= indices[start]);
        }
        (largest as usize) < self.columns && falls == between_rows
    }

    /// The slow way: sorts the row, adds duplicates up, and fills in the centred columns.
    fn load_any(&self, i: usize, map: &Standardisation, copied: &mut Copied) -> Result<()> {
        let (indices, values) = self.row(i)?;
        let mut entries: Vec<(usize, f64)> =
            indices.iter().zip(values).map(|(j, &x)| (j.position(), x.into())).collect();
        if entries.iter().any(|&(j, _)| j >= self.columns) {
            let last = self.columns - 1;
            return Err(malformed(format!("row {i} has a column index outside 0 to {last}")));
        }
        entries.extend(map.centred.iter().map(|&j| (j as usize, 0.0)));
        entries.sort_by_key(|&(j, _)| j);
        entries.dedup_by(|later, kept| {
            let same = later.0 == kept.0;
            if same {
                kept.1 += later.1;
            }
            same
        });
        copied.append_sparse(
            entries.iter().map(|&(j, _)| (j + map.first()) as u32),
            entries.iter().map(|&(j, x)| {
                let (centre, factor) = map.column(j);
                (x - centre) * factor
            }),
        );
        Ok(())
    }
}

impl<I: CsrIndex, T: Real> Block for Csr<'_, I, T> {
    fn window<'a>(&'a self, map: &'a Standardisation) -> Option<Box<dyn Window + 'a>> {
        if size_of::<I>() != size_of::<u32>()
            || size_of::<T>() != size_of::<f64>()
            || !map.is_identity()
        {
            return None;
        }
        let (indices, values) =
            (bytemuck::cast_slice(&self.indices[..self.stored]), bytemuck::cast_slice(self.values));
        let rows =
            SparseRows { indices, values, spans: Vec::new(), skipped: 0, origin: map.first() };
        let is_canonical = *self.canonical.get_or_init(|| self.is_canonical(indices));
        is_canonical.then(|| Box::new(CsrWindow { indptr: self.indptr, rows }) as _)
    }

    fn copy(
        &self,
        runs: &[Range<usize>],
        map: &Standardisation,
        copied: &mut Copied,
    ) -> Result<()> {
        if runs.len() > 1 {
            for run in runs {
                let (indices, values) = self.row(run.start)?;
                prefetch(indices);
                prefetch(values);
            }
        }
        let (plain, first) = (map.is_identity(), map.first());
        for i in runs.iter().cloned().flatten() {
            let (indices, values) = self.row(i)?;
            let sorted = indices.iter().zip(indices.iter().skip(1));
            let sorted = sorted.fold(true, |all, (a, b)| all & (a.position() < b.position()));
            if plain && sorted && indices.last().is_none_or(|j| j.position() < self.columns) {
                // A stream keeps its copy, so the copy itself must be in range.
                let mut in_range = true;
                let shifted = indices.iter().map(|j| {
                    let j = j.position();
                    in_range &= j < self.columns;
                    j.wrapping_add(first) as u32
                });
                copied.append_sparse(shifted, values.iter().map(|&x| x.into()));
                ensure!(in_range, "X", "changed at row {i} while it was read; pass a copy");
            } else {
                self.load_any(i, map, copied)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::config(2000))]

        #[test]
        fn only_canonical_rows_are_read_in_place(rows in vec(vec(-1..7, 0..3), 1..4)) {
            let indices: Vec<i32> = rows.concat();
            let indptr: Vec<i32> = (0..=rows.len()).map(|i| rows[..i].concat().len() as i32).collect();
            let values = vec![1.0; indices.len()];
            let canonical = indices.iter().all(|j| (0..6).contains(j))
                && rows.iter().all(|row| row.is_sorted_by(|a, b| a < b));
            let csr = Matrix::csr(6, &indptr, &indices, &values).unwrap();
            prop_assert_eq!(csr.block().window(&Standardisation::identity(6, true)).is_some(), canonical);
        }
    }
}
