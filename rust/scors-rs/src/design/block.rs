//! The interface behind which columns are stored.

use std::ops::Range;

use super::copied::Copied;
use super::products::Products;
use super::standardisation::Standardisation;
use crate::error::Result;
use crate::kernels::dense::Ahead;

mod sealed {
    pub trait Sealed {}
    impl Sealed for f32 {}
    impl Sealed for f64 {}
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
        impl sealed::Sealed for $type {}
        impl CsrIndex for $type {
            #[inline(always)]
            fn position(self) -> usize {
                self as usize
            }
        }
    )+};
}
csr_index!(i32, i64, u32, usize);

/// One way of storing columns. It need only copy rows out; the rest makes it faster.
pub(super) trait Block: Send + Sync {
    /// Appends the rows of `runs` to `out`, in the coordinates of `map`.
    fn copy(&self, runs: &[Range<usize>], map: &Standardisation, out: &mut Copied) -> Result<()>;

    /// A window that multiplies rows without a copy, if there is one for these coordinates.
    fn window<'a>(&'a self, _map: &'a Standardisation) -> Option<Box<dyn Window + 'a>> {
        None
    }

    /// Every value, if they are `f64` and stored row after row.
    fn row_major(&self) -> Option<&[f64]> {
        None
    }

    /// The memory of these rows, if it is in one piece.
    fn extent(&self, _rows: Range<usize>) -> Ahead {
        Ahead::default()
    }
}

/// A few rows of a block, where they lie.
pub(super) trait Window {
    /// The rows that it takes best at a time, if not as many as a copy.
    fn capacity(&self) -> Option<usize> {
        None
    }

    /// Moves to `runs`, and returns whether it could; otherwise they are copied.
    fn select(&mut self, runs: &[Range<usize>]) -> Result<bool>;

    /// Says which rows come next, for a window whose memory is not in one piece.
    fn expect(&mut self, _run: Range<usize>) {}

    fn products(&self) -> &dyn Products;
}
