//! The levels of a factor, and the reading of its codes.

use std::ops::Range;
use std::sync::Arc;

use ndarray::{ArrayView1, s};
use serde::{Deserialize, Serialize};

use crate::error::{Result, ensure};

/// Stands for the level, or the column, of a row that has none.
pub(crate) const NO_LEVEL: u32 = u32::MAX;
/// Codes that are read at once.
const RUN: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Levels {
    pub count: usize,
    /// The level that comes first in order, which is the base if there is one.
    pub first: usize,
    pub is_absorbed: bool,
}

type Out<'a> = std::iter::StepBy<std::iter::Skip<std::slice::IterMut<'a, u32>>>;

/// Codes of any integer type.
trait Source: Send + Sync {
    /// See [`Codes::read`]. Returns whether every code was in range.
    fn read(
        &self,
        runs: &[Range<usize>],
        recode: Option<&[i32]>,
        span: Range<usize>,
        out: Out,
    ) -> bool;
}

impl<I: Copy + Into<i64> + Send + Sync> Source for ArrayView1<'_, I> {
    fn read(
        &self,
        runs: &[Range<usize>],
        recode: Option<&[i32]>,
        span: Range<usize>,
        mut out: Out,
    ) -> bool {
        let mut is_valid = true;
        let mut write = |(&code, out): (&I, &mut u32)| {
            let level = match (code.into(), recode) {
                (code @ 0.., Some(recode)) => {
                    recode.get(code as usize).map_or(i64::MAX, |&level| level.into())
                }
                (code, _) => code,
            };
            *out = if (level as u64) < span.len() as u64 {
                (span.start + level as usize) as u32
            } else {
                is_valid &= level < 0;
                NO_LEVEL
            };
        };
        for run in runs.iter().cloned() {
            match self.to_slice() {
                Some(all) => all[run].iter().zip(&mut out).for_each(&mut write),
                None => self.slice(s![run]).iter().zip(&mut out).for_each(&mut write),
            }
        }
        is_valid
    }
}

/// A factor's codes, where they lie.
#[derive(Clone)]
pub(crate) struct Codes<'a> {
    source: Arc<dyn Source + 'a>,
    pub(super) recode: Option<&'a [i32]>,
    pub(super) len: usize,
    pub levels: Levels,
}

impl<'a> Codes<'a> {
    pub(super) fn new<I: Copy + Into<i64> + Send + Sync>(
        codes: ArrayView1<'a, I>,
        levels: Levels,
    ) -> Self {
        Self { source: Arc::new(codes), recode: None, len: codes.len(), levels }
    }

    /// Writes the place in `span` of each row's level, or [`NO_LEVEL`].
    pub(super) fn read(&self, runs: &[Range<usize>], span: Range<usize>, out: Out) -> Result<()> {
        let (count, rows) = (span.len(), runs.first().map_or(0, |run| run.start));
        ensure!(
            self.source.read(runs, self.recode, span, out),
            "X",
            "has a factor's code at or after row {rows} that is none of its {count} levels; code \
             them from 0"
        );
        Ok(())
    }

    /// The levels of these rows, or [`NO_LEVEL`].
    pub(crate) fn of_rows(&self, runs: &[Range<usize>]) -> Result<Vec<u32>> {
        let mut levels = vec![0; runs.iter().map(Range::len).sum()];
        #[allow(clippy::iter_skip_zero)] // The type that `read` takes.
        self.read(runs, 0..self.levels.count, levels.iter_mut().skip(0).step_by(1))?;
        Ok(levels)
    }

    /// Calls `visit` with each row that has a level, and that level, for as long as it returns true.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(usize, usize) -> bool) -> Result<()> {
        for start in (0..self.len).step_by(RUN) {
            let levels = self.of_rows(std::slice::from_ref(&(start..self.len.min(start + RUN))))?;
            if !(start..)
                .zip(levels)
                .all(|(i, level)| level == NO_LEVEL || visit(i, level as usize))
            {
                break;
            }
        }
        Ok(())
    }
}
