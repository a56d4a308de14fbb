//! A matrix in which the rows of weight zero read as zeros, whatever they hold.

use std::ops::Range;

use super::block::Block;
use super::categorical::Categorical;
use super::copied::Copied;
use super::matrix::Matrix;
use super::standardisation::Standardisation;
use super::tile::Tile;
use crate::error::Result;

/// A row of weight zero whose values are below this size cannot overflow any sum.
const HARMLESS_VALUE: f64 = 1e30;

struct Masked<'a> {
    inner: Matrix<'a>,
    hidden: Vec<bool>,
}

impl Matrix<'_> {
    /// The matrix with its `hidden` rows read as zeros. That is slower, so it is done only if one
    /// of them could do harm.
    pub(super) fn hiding(self, hidden: Vec<bool>) -> Result<Self> {
        let (numeric, n) = (self.parts().0, self.nrows());
        let map = Standardisation::identity(numeric.ncols(), false);
        let mut tile = Tile::new(numeric, &map);
        let runs: Vec<_> = (0..n).filter(|&i| hidden[i]).map(|i| i..i + 1).collect();
        for runs in runs.chunks(tile.capacity()) {
            tile.load(numeric, &map, runs)?;
            if tile.first_beyond(HARMLESS_VALUE).is_some() {
                let masked = Masked { inner: numeric.clone(), hidden };
                let masked = Self::new(masked, (n, numeric.ncols()), numeric.non_zeros);
                let mut factors = self.parts().1.iter().cloned().map(Categorical);
                return factors.try_fold(masked, Self::with_factor);
            }
        }
        Ok(self)
    }
}

impl Block for Masked<'_> {
    fn copy(&self, runs: &[Range<usize>], map: &Standardisation, out: &mut Copied) -> Result<()> {
        for i in runs.iter().cloned().flatten() {
            match (self.hidden[i], self.inner.is_sparse()) {
                (false, _) => {
                    self.inner.block().copy(std::slice::from_ref(&(i..i + 1)), map, out)?
                }
                (true, false) => out.append_dense(1)[map.first()..].fill(0.0),
                (true, true) => out.append_sparse([].into_iter(), [].into_iter()),
            }
        }
        Ok(())
    }
}
