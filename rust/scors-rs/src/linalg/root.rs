//! The triangular factor R of a tall matrix A = QR, taken a block of rows at a time.

use faer::{Mat, MatRef};
use serde::{Deserialize, Serialize};

/// Rows gathered beyond the triangle before it is formed again, at the least.
const BLOCK_ROWS: usize = 128;

/// Rows whose Gram matrix is AᵀA. Unlike that matrix, they do not square A's condition number.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Root {
    side: usize,
    /// Row-major: R, and then the rows that have come since.
    #[serde(with = "crate::encoding::packed")]
    cells: Vec<f64>,
}

impl Root {
    pub(crate) fn new(side: usize) -> Self {
        Self { side, cells: Vec::new() }
    }

    /// Adds the row with these entries.
    pub(crate) fn push(&mut self, entries: impl IntoIterator<Item = (usize, f64)>) {
        let start = self.cells.len();
        self.cells.resize(start + self.side, 0.0);
        entries.into_iter().for_each(|(j, x)| self.cells[start + j] = x);
        self.compress_if_tall();
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.cells.extend_from_slice(&other.cells);
        self.compress_if_tall();
    }

    pub(crate) fn rows(&self) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(&self.cells, self.cells.len() / self.side, self.side)
    }

    fn compress_if_tall(&mut self) {
        if self.rows().nrows() >= self.side + BLOCK_ROWS.max(2 * self.side) {
            let triangle: Mat<f64> = self.rows().qr().thin_R().transpose().to_owned();
            self.cells = triangle.col_iter().flat_map(|row| row.iter().copied()).collect();
        }
    }
}
