//! The column of each level of each factor.
//!
//! A level gets its column with its first row, and not when a chunk announces it. So the order of
//! every sum depends on the rows alone, and not on how they were cut into chunks.

use crate::design::{Levels, NO_LEVEL};
use crate::error::{Error, Result, ensure};

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Factors {
    /// As the last chunk gave them.
    pub levels: Vec<Levels>,
    /// For each factor and level, its column among the recursion's, or [`NO_LEVEL`].
    pub columns: Vec<Vec<u32>>,
}

impl Factors {
    /// Takes on a chunk's levels. The first chunk decides how many factors there are.
    pub(super) fn extend(&mut self, levels: Vec<Levels>, is_first: bool) -> Result<()> {
        if levels.iter().any(|levels| levels.is_absorbed) {
            let other = "list the factor as categorical, or use fit without it";
            return Err(Error::unsupported("absorb", "a Forgetting stream", other));
        }
        let (found, known) = (levels.len(), self.levels.len());
        ensure!(is_first || found == known, "X", "has {found} factors, but the model has {known}");
        self.columns.resize(found, Vec::new());
        for (f, (columns, levels)) in self.columns.iter_mut().zip(&levels).enumerate() {
            let (found, known) = (levels.count, columns.len());
            ensure!(
                found >= known,
                "X",
                "has {found} levels in factor {f}, which had {known}; keep each level's code, and \
                 give new levels the next ones"
            );
            columns.resize(found, NO_LEVEL);
        }
        self.levels = levels;
        Ok(())
    }

    pub(super) fn count(&self) -> usize {
        self.levels.iter().map(|levels| levels.count).sum()
    }

    /// For each parameter in the order of `X`'s columns, its place among the recursion's. That has
    /// `width` for each of these `outputs`, and the first `numeric` are not levels.
    pub(super) fn places(
        &self,
        numeric: usize,
        width: usize,
        outputs: usize,
    ) -> Vec<Option<usize>> {
        let levels = self.columns.iter().flatten().map(|&j| (j != NO_LEVEL).then_some(j as usize));
        let block = (0..numeric).map(Some).chain(levels);
        (0..outputs).flat_map(|k| block.clone().map(move |j| Some(k * width + j?))).collect()
    }
}
