//! The levels of a factor, and the reading of its codes.

use std::ops::Range;
use std::sync::Arc;

use ndarray::{Array1, ArrayBase, ArrayView1, Data, Ix1, s};
use serde::{Deserialize, Serialize};

use crate::error::{Result, ensure};
use crate::kernels::{dispatch, prefetch};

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

/// Codes of any integer type.
trait Source: Send + Sync {
    /// [`Codes::write`] for one run. Returns whether every code was in range.
    fn write(
        &self,
        run: Range<usize>,
        recode: Option<&[i32]>,
        span: Range<usize>,
        out: &mut [u32],
    ) -> bool;

    fn prefetch(&self, run: Range<usize>);
}

impl<I: Copy + Into<i64>, S: Data<Elem = I> + Send + Sync> Source for ArrayBase<S, Ix1> {
    fn write(
        &self,
        run: Range<usize>,
        recode: Option<&[i32]>,
        span: Range<usize>,
        out: &mut [u32],
    ) -> bool {
        if self.as_slice().is_some_and(|all| write_complete(&all[run.clone()], recode, &span, out))
        {
            return true;
        }
        let mut is_valid = true;
        for (&code, out) in self.slice(s![run]).iter().zip(out) {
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
        }
        is_valid
    }

    fn prefetch(&self, run: Range<usize>) {
        self.as_slice().and_then(|all| all.get(run)).into_iter().for_each(prefetch);
    }
}

/// The usual case, in which every row has a level, without a branch that waits for it. Returns
/// whether that was so; if not, `out` has no meaning.
fn write_complete<I: Copy + Into<i64>>(
    codes: &[I],
    recode: Option<&[i32]>,
    span: &Range<usize>,
    out: &mut [u32],
) -> bool {
    let (start, mut highest, mut is_narrow) = (span.start as u32, 0, true);
    match recode {
        None => dispatch!(|_simd| {
            let (mut most, mut all) = (0u32, true);
            for (&code, out) in codes.iter().zip(out) {
                let code: i64 = code.into();
                (most, all) = (most.max(code as u32), all & (code == i64::from(code as i32)));
                *out = start.wrapping_add(code as u32);
            }
            (highest, is_narrow) = (most, all);
        }),
        Some(recode) => {
            for (&code, out) in codes.iter().zip(out) {
                let level = usize::try_from(code.into()).ok().and_then(|at| recode.get(at));
                let Some(&level) = level else { return false };
                (highest, *out) = (highest.max(level as u32), start.wrapping_add(level as u32));
            }
        }
    }
    is_narrow && (highest as usize) < span.len()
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

    /// The same levels in codes that need no translation, which is worth a copy before many passes.
    pub(super) fn translated(&self) -> Result<Self> {
        fn copy<I>(codes: &Codes, narrow: impl Fn(u32) -> I) -> Result<Array1<I>> {
            let mut all = Vec::with_capacity(codes.len);
            for start in (0..codes.len).step_by(RUN) {
                let run = start..codes.len.min(start + RUN);
                all.extend(codes.of_rows(std::slice::from_ref(&run))?.into_iter().map(&narrow));
            }
            Ok(all.into())
        }
        // As a signed number, `NO_LEVEL` is negative.
        let source: Arc<dyn Source> = match self.levels.count {
            _ if self.recode.is_none() => return Ok(self.clone()),
            count if i8::try_from(count).is_ok() => Arc::new(copy(self, |level| level as i8)?),
            count if i16::try_from(count).is_ok() => Arc::new(copy(self, |level| level as i16)?),
            _ => Arc::new(copy(self, |level| level as i32)?),
        };
        Ok(Self { source, recode: None, ..*self })
    }

    /// Writes the place in `span` of each row's level, or [`NO_LEVEL`].
    pub(super) fn write(
        &self,
        runs: &[Range<usize>],
        span: Range<usize>,
        mut out: &mut [u32],
    ) -> Result<()> {
        for run in runs {
            let own;
            (own, out) = out.split_at_mut(run.len());
            ensure!(
                self.source.write(run.clone(), self.recode, span.clone(), own),
                "X",
                "has a factor's code at or after row {} that is none of its {} levels; code them \
                 from 0",
                run.start,
                span.len()
            );
        }
        Ok(())
    }

    /// [`Codes::write`] to places that need not lie together.
    pub(super) fn read<'b>(
        &self,
        runs: &[Range<usize>],
        span: Range<usize>,
        out: impl Iterator<Item = &'b mut u32>,
    ) -> Result<()> {
        let mut places = vec![0; runs.iter().map(Range::len).sum()];
        self.write(runs, span, &mut places)?;
        out.zip(places).for_each(|(out, place)| *out = place);
        Ok(())
    }

    /// Asks memory for the codes of these rows.
    pub(super) fn prefetch(&self, run: Range<usize>) {
        self.source.prefetch(run);
    }

    /// The levels of these rows, or [`NO_LEVEL`].
    pub(crate) fn of_rows(&self, runs: &[Range<usize>]) -> Result<Vec<u32>> {
        let mut levels = vec![0; runs.iter().map(Range::len).sum()];
        self.write(runs, 0..self.levels.count, &mut levels).map(|()| levels)
    }

    /// Calls `visit` with each row that has a level, and that level, for as long as it returns
    /// true.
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
