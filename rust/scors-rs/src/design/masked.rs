//! A matrix in which the rows of weight zero read as zeros, whatever they hold.

use std::ops::Range;

use super::matrix::Storage;
use super::{Matrix, Standardisation, Tile};
use crate::error::Result;

pub(super) struct Masked<'a> {
    pub inner: Matrix<'a>,
    pub hidden: Vec<bool>,
}

impl Storage for Masked<'_> {
    fn load(&self, runs: &[Range<usize>], map: &Standardisation, tile: &mut Tile) -> Result<()> {
        for i in runs.iter().cloned().flatten() {
            match (self.hidden[i], self.inner.is_sparse()) {
                (false, _) => {
                    self.inner.storage().load(std::slice::from_ref(&(i..i + 1)), map, tile)?
                }
                (true, false) => tile.append_dense(1)[map.first()..].fill(0.0),
                (true, true) => tile.append_sparse([].into_iter(), [].into_iter()),
            }
        }
        Ok(())
    }
}
