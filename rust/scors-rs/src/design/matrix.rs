//! A borrowed design matrix.

use std::ops::Range;
use std::sync::Arc;

use ndarray::{Array2, ArrayView2, ArrayView3};

use super::dense::{Encoded, Encoding};
use super::masked::Masked;
use super::sparse::Csr;
use super::{Row, Standardisation, Tile};
use crate::control::Control;
use crate::error::{Error, Result, ensure, first_where};
use crate::kernels::dense::Ahead;
use crate::parallel;

/// Sparse tiles index their columns, and the intercept, with 32 bits.
const MAX_COLUMNS: usize = i32::MAX as usize;

mod sealed {
    pub trait Sealed {}
    impl Sealed for f32 {}
    impl Sealed for f64 {}
    impl Sealed for i32 {}
    impl Sealed for i64 {}
    impl Sealed for u32 {}
    impl Sealed for usize {}
}

/// An element type that is read in place: `f32` or `f64`. Sums are always `f64`.
pub trait Real: sealed::Sealed + bytemuck::Pod + Into<f64> + Send + Sync + 'static {}
impl Real for f32 {}
impl Real for f64 {}

/// An index type of a CSR matrix: `i32`, `i64`, `u32` or `usize`.
pub trait CsrIndex: sealed::Sealed + bytemuck::Pod + Send + Sync + 'static {
    /// The index as a position. A negative one becomes larger than any valid position.
    #[doc(hidden)]
    fn position(self) -> usize;
}

macro_rules! csr_index {
    ($($type:ty),+) => {$(
        impl CsrIndex for $type {
            #[inline(always)]
            fn position(self) -> usize {
                self as usize
            }
        }
    )+};
}
csr_index!(i32, i64, u32, usize);

/// One way of storing rows.
pub(super) trait Storage: Send + Sync {
    /// Appends the rows of `runs` to `tile`, in the coordinates of `standardisation`.
    fn load(
        &self,
        runs: &[Range<usize>],
        standardisation: &Standardisation,
        tile: &mut Tile,
    ) -> Result<()>;

    /// Every value, if they are `f64` and stored row after row.
    fn row_major(&self) -> Option<&[f64]> {
        None
    }

    /// Every index and value, if they are a canonical CSR matrix of 32-bit indices and `f64`.
    fn compressed(&self) -> Option<(&[u32], &[f64])> {
        None
    }

    /// Appends where each of these rows is in [`Storage::compressed`].
    fn spans(&self, _rows: Range<usize>, _out: &mut Vec<Range<usize>>) {}

    /// The memory of these rows, if it is in one piece.
    fn extent(&self, _rows: Range<usize>) -> Ahead {
        Ahead::default()
    }
}

/// A design matrix, dense or sparse, that is never copied or changed.
///
/// A dense one comes `from` a view or a reference of `f32` or `f64`, in any layout.
#[derive(Clone)]
pub struct Matrix<'a> {
    storage: Arc<dyn Storage + 'a>,
    rows: usize,
    columns: usize,
    non_zeros: Option<usize>,
}

impl<'a, T: Real> From<ArrayView2<'a, T>> for Matrix<'a> {
    fn from(view: ArrayView2<'a, T>) -> Self {
        let (rows, columns) = view.dim();
        Self { storage: Arc::new(view), rows, columns, non_zeros: None }
    }
}

impl<'a, T: Real> From<&'a Array2<T>> for Matrix<'a> {
    fn from(array: &'a Array2<T>) -> Self {
        array.view().into()
    }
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
        let csr = Csr::new(columns, indptr, indices, values)?;
        let non_zeros = Some(csr.non_zeros());
        Ok(Self { storage: Arc::new(csr), rows: indptr.len() - 1, columns, non_zeros })
    }

    /// A dense matrix of any numeric type, byte order and alignment. The last axis of `bytes`
    /// runs over the bytes of one element.
    pub fn encoded(bytes: ArrayView3<'a, u8>, encoding: Encoding) -> Result<Self> {
        let (rows, columns, _) = bytes.dim();
        let storage = Arc::new(Encoded::new(bytes, encoding)?);
        Ok(Self { storage, rows, columns, non_zeros: None })
    }

    /// The number of rows.
    pub fn nrows(&self) -> usize {
        self.rows
    }

    /// The number of columns.
    pub fn ncols(&self) -> usize {
        self.columns
    }

    pub(crate) fn is_sparse(&self) -> bool {
        self.non_zeros.is_some()
    }

    /// Stored values in an average row.
    pub(crate) fn row_length(&self) -> usize {
        self.non_zeros.map_or(self.columns, |count| count.div_ceil(self.rows.max(1)))
    }

    #[inline]
    pub(crate) fn extent(&self, rows: Range<usize>) -> Ahead {
        self.storage.extent(rows)
    }

    /// Every value, if they are `f64` and stored row after row.
    pub(crate) fn row_major(&self) -> Option<&[f64]> {
        self.storage.row_major()
    }

    /// The matrix with its `hidden` rows read as zeros, if any of them holds a value above `limit`
    /// in size. Reading through a mask is slower, so it is avoided where it makes no difference.
    pub(super) fn hiding(self, hidden: Vec<bool>, limit: f64) -> Result<Self> {
        let map = Standardisation::identity(self.columns, false);
        let (mut tile, mut is_safe) = (Tile::new(&self, &map), true);
        let runs: Vec<_> = (0..self.rows).filter(|&i| hidden[i]).map(|i| i..i + 1).collect();
        for runs in runs.chunks(tile.capacity()) {
            tile.load(&self, &map, runs)?;
            let is_bad = |x: f64| x.is_nan() | (x.abs() > limit);
            is_safe &= (0..tile.len()).all(|i| first_where(tile.row(i).values(), is_bad).is_none());
        }
        if is_safe {
            return Ok(self);
        }
        Ok(Self { storage: Arc::new(Masked { inner: self.clone(), hidden }), ..self })
    }

    pub(super) fn storage(&self) -> &dyn Storage {
        &*self.storage
    }

    pub(crate) fn check_shape(&self, argument: &'static str) -> Result<()> {
        let Self { rows, columns, .. } = *self;
        ensure!(
            rows > 0 && columns > 0,
            argument,
            "is empty, with shape ({rows}, {columns}); it needs at least one row and one column"
        );
        ensure!(
            columns < MAX_COLUMNS,
            argument,
            "has {columns} columns, and the limit is {}; use fewer",
            MAX_COLUMNS - 1
        );
        crate::memory::ensure_room("the coefficients", 24.0 * columns as f64, "use fewer columns")
    }

    /// Checks that these rows can go with a model of `expected` columns.
    pub(crate) fn check_columns(&self, expected: usize) -> Result<()> {
        let found = self.columns;
        ensure!(found == expected, "X", "has {found} columns, but the model has {expected}");
        Ok(())
    }

    /// Finds the first value that is NaN or infinite.
    pub(crate) fn check_finite(&self, argument: &'static str, control: &Control) -> Result<()> {
        self.check_magnitude(argument, f64::MAX, control)
    }

    /// Finds the first value that is NaN or larger than `limit` in size.
    pub(crate) fn check_magnitude(
        &self,
        argument: &'static str,
        limit: f64,
        control: &Control,
    ) -> Result<()> {
        let standardisation = Standardisation::identity(self.columns, false);
        let task_rows = ((1 << 20) / self.row_length().max(1)).max(1);
        let scan = |task: usize, _: &Control| {
            let mut tile = Tile::new(self, &standardisation);
            let end = self.rows.min((task + 1) * task_rows);
            for run in tile.runs(task * task_rows..end) {
                tile.load_range(self, &standardisation, run.clone())?;
                for i in 0..tile.len() {
                    let row: Row = tile.row(i);
                    if let Some(at) = first_where(row.values(), |x| x.is_nan() | (x.abs() > limit))
                    {
                        return Ok(Some((run.start + i, row.column(at), row.values()[at])));
                    }
                }
            }
            Ok(None)
        };
        let mut first = None;
        let tasks = self.rows.div_ceil(task_rows);
        parallel::for_each_ordered(tasks, control, scan, |found| first = first.or(found))?;
        match first {
            None => Ok(()),
            Some((row, column, value)) if value.is_finite() => Err(Error::invalid(
                argument,
                format!(
                    "holds {value:e} at row {row}, column {column}, and the limit is {limit:e}; \
                     rescale that column"
                ),
            )),
            Some((row, j, value)) => {
                Err(Error::NotFinite { argument, row, column: Some(j), value })
            }
        }
    }
}
