//! Dense columns that each lie on their own: those of a data frame, or of a column-major array.

use std::ops::Range;
use std::sync::Arc;

use ndarray::{ArrayView1, ArrayView2, s};

use super::block::{Block, Real, Window};
use super::copied::Copied;
use super::gram::{GramSum, Pick, ScaledRows};
use super::matrix::Matrix;
use super::products::{Extract, Products, Vectors};
use super::standardisation::Standardisation;
use crate::error::{Result, ensure};
use crate::kernels::columns::{self, Strip};
use crate::kernels::dense::Ahead;
use crate::kernels::{LANES, dispatch};

/// Rows in a window: enough that each column's stretch is read at the speed of memory.
pub(super) const WINDOW_ROWS: usize = 256;

/// Columns that can be read a run of rows at a time.
pub(super) trait ColumnSource: Send + Sync {
    fn count(&self) -> usize;

    /// Column `j`, if it is `f64` and in one piece.
    fn in_place(&self, j: usize) -> Option<&[f64]>;

    fn append(&self, j: usize, run: Range<usize>, out: &mut Vec<f64>);

    /// The memory of some rows of column `j`, if it is in one piece.
    fn extent(&self, j: usize, run: Range<usize>) -> Ahead;
}

/// A column of numbers, `from` a view of floats, integers or booleans with any stride.
#[derive(Clone)]
pub struct Column<'a> {
    len: usize,
    in_place: Option<&'a [f64]>,
    /// Its memory, or nothing if that is not in one piece, and the size of a value.
    bytes: (&'a [u8], usize),
    append: Arc<Append<'a>>,
}

type Append<'a> = dyn Fn(Range<usize>, &mut Vec<f64>) + Send + Sync + 'a;

fn append<T: Copy>(
    view: ArrayView1<T>,
    run: Range<usize>,
    out: &mut Vec<f64>,
    convert: impl Fn(T) -> f64,
) {
    match view.to_slice() {
        Some(all) => dispatch!(|_simd| out.extend(all[run].iter().map(|&x| convert(x)))),
        None => out.extend(view.slice(s![run]).iter().map(|&x| convert(x))),
    }
}

macro_rules! column_from {
    ($($($type:ty),+: $in_place:expr, $convert:expr;)+) => {$($(
        impl<'a> From<ArrayView1<'a, $type>> for Column<'a> {
            fn from(view: ArrayView1<'a, $type>) -> Self {
                let append = move |run, out: &mut _| append(view, run, out, $convert);
                let bytes = (bytemuck::cast_slice(view.to_slice().unwrap_or_default()), size_of::<$type>());
                Self { len: view.len(), in_place: view.to_slice().and_then($in_place), bytes, append: Arc::new(append) }
            }
        }
    )+)+};
}
column_from! {
    f64: Some, f64::from;
    f32, i32, i16, i8, u32, u16, u8, bool: |_| None, f64::from;
    i64: |_| None, columns::float_of;
    u64: |_| None, |x| x as f64;
}

impl<'a> Matrix<'a> {
    /// A dense matrix of `rows` rows, whose columns are read where they lie. There may be none, if
    /// it is to have only factors.
    pub fn from_columns(
        rows: usize,
        columns: impl IntoIterator<Item = Column<'a>>,
    ) -> Result<Self> {
        let columns: Vec<Column> = columns.into_iter().collect();
        for (j, Column { len, .. }) in columns.iter().enumerate() {
            ensure!(*len == rows, "X", "has {len} rows in column {j}; every column needs {rows}");
        }
        let shape = (rows, columns.len());
        Ok(Self::new(columns, shape, None))
    }
}

impl ColumnSource for Vec<Column<'_>> {
    fn count(&self) -> usize {
        self.len()
    }

    fn in_place(&self, j: usize) -> Option<&[f64]> {
        self[j].in_place
    }

    fn append(&self, j: usize, run: Range<usize>, out: &mut Vec<f64>) {
        (self[j].append)(run, out);
    }

    fn extent(&self, j: usize, run: Range<usize>) -> Ahead {
        let (bytes, size) = self[j].bytes;
        bytes.get(run.start * size..run.end * size).map(Ahead::of).unwrap_or_default()
    }
}

impl<T: Real> ColumnSource for ArrayView2<'_, T> {
    fn count(&self) -> usize {
        self.ncols()
    }

    #[inline]
    fn in_place(&self, j: usize) -> Option<&[f64]> {
        self.column(j)
            .to_slice()
            .filter(|_| size_of::<T>() == size_of::<f64>())
            .map(bytemuck::cast_slice)
    }

    fn append(&self, j: usize, run: Range<usize>, out: &mut Vec<f64>) {
        append(self.column(j), run, out, T::into);
    }

    #[inline]
    fn extent(&self, j: usize, run: Range<usize>) -> Ahead {
        self.column(j).to_slice().and_then(|all| all.get(run)).map(Ahead::of).unwrap_or_default()
    }
}

impl Block for Vec<Column<'_>> {
    fn copy(&self, runs: &[Range<usize>], map: &Standardisation, out: &mut Copied) -> Result<()> {
        copy_rows(self, runs, map, out)
    }

    fn window<'a>(&'a self, map: &'a Standardisation) -> Option<Box<dyn Window + 'a>> {
        Some(Box::new(ColumnWindow::new(self, map)))
    }
}

/// [`Block::copy`] for columns.
pub(super) fn copy_rows(
    source: &impl ColumnSource,
    runs: &[Range<usize>],
    map: &Standardisation,
    out: &mut Copied,
) -> Result<()> {
    let mut window = ColumnWindow::new(source, map);
    window.select(runs)?;
    let (slots, ones) = ((map.first(), out.dense.stride), vec![1.0; window.len]);
    let rows = out.append_dense(window.len);
    dispatch!(|_simd| columns::transpose(
        (source.count(), |j| window.strip(j)),
        0,
        &ones,
        rows,
        slots
    ));
    Ok(())
}

pub(super) struct ColumnWindow<'a, S> {
    source: &'a S,
    map: &'a Standardisation,
    len: usize,
    /// Each column's rows, or where they begin in `converted`.
    places: Vec<std::result::Result<&'a [f64], usize>>,
    converted: Vec<f64>,
    /// The rows that come after these.
    next: Range<usize>,
}

impl<'a, S: ColumnSource> ColumnWindow<'a, S> {
    pub(super) fn new(source: &'a S, map: &'a Standardisation) -> Self {
        Self { source, map, len: 0, places: Vec::new(), converted: Vec::new(), next: 0..0 }
    }

    #[inline(always)]
    fn strip(&self, j: usize) -> Strip<'_> {
        let values = self.places[j].unwrap_or_else(|start| &self.converted[start..][..self.len]);
        let (centre, scale) = self.map.column(j);
        Strip { values, centre, scale }
    }

    /// A column with one `half` of its next rows.
    #[inline(always)]
    fn strip_ahead(&self, j: usize, half: usize) -> (Strip<'_>, Ahead) {
        (self.strip(j), self.source.extent(j, self.next.clone()).part(half, 2))
    }

    fn add_dots<const SQUARED: bool>(&self, scales: &[f64], sum: &mut [f64]) {
        let sums = sum[self.map.first()..][..self.places.len()].iter_mut().enumerate();
        dispatch!(|simd| for (j, sum) in sums {
            *sum += columns::dot::<_, SQUARED>(simd, self.strip_ahead(j, 1), scales);
        });
    }
}

impl<S: ColumnSource> Window for ColumnWindow<'_, S> {
    fn capacity(&self) -> Option<usize> {
        Some(WINDOW_ROWS)
    }

    fn select(&mut self, runs: &[Range<usize>]) -> Result<bool> {
        self.len = runs.iter().map(Range::len).sum();
        self.places.clear();
        self.converted.clear();
        for j in 0..self.source.count() {
            let start = self.converted.len();
            self.places.push(match (runs, self.source.in_place(j)) {
                ([run], Some(all)) => Ok(&all[run.clone()]),
                (_, Some(all)) => {
                    self.converted.extend(runs.iter().flat_map(|run| &all[run.clone()]));
                    Err(start)
                }
                _ => {
                    runs.iter()
                        .for_each(|run| self.source.append(j, run.clone(), &mut self.converted));
                    Err(start)
                }
            });
        }
        Ok(true)
    }

    fn expect(&mut self, run: Range<usize>) {
        self.next = run;
    }

    fn products(&self) -> &dyn Products {
        self
    }
}

impl<S: ColumnSource> Products for ColumnWindow<'_, S> {
    fn multiply(&self, vectors: &Vectors, out: &mut [f64], _: &mut Ahead) {
        out.chunks_exact_mut(self.len).zip(&vectors.bias).for_each(|(out, &bias)| out.fill(bias));
        let slopes = vectors.each().map(|(vector, _)| &vector[self.map.first()..]);
        dispatch!(|simd| columns::multiply(
            simd,
            (self.places.len(), self.len),
            #[inline(always)]
            |j| self.strip_ahead(j, 0),
            slopes,
            out
        ));
    }

    fn accumulate(&self, scales: &[f64], sum: &mut [f64], _: &mut Ahead) {
        self.add_dots::<false>(scales, sum);
    }

    fn accumulate_several(&self, scales: &[f64], sums: &mut [f64], stride: usize) -> usize {
        const TOGETHER: usize = 4;
        let groups = scales.chunks_exact(TOGETHER * self.len).enumerate();
        if groups.len() == 0 || !self.map.is_identity() {
            return 0;
        }
        let count = self.places.len();
        dispatch!(|simd| for j in (0..count).step_by(2) {
            // An odd column at the end is paired with itself.
            let (other, at) = ((j + 1).min(count - 1), self.map.first() + j);
            let pair = [self.strip(j).values, self.strip(other).values];
            for (group, scales) in groups.clone() {
                let mut ahead = match group < 2 && !self.next.is_empty() {
                    true => self.source.extent([j, other][group], self.next.clone()),
                    false => Ahead::default(),
                };
                let dots = columns::dots::<_, TOGETHER>(simd, (pair, &mut ahead), scales);
                for (k, [left, right]) in (TOGETHER * group..).zip(dots) {
                    sums[k * stride + at] += left;
                    if other > j {
                        sums[k * stride + at + 1] += right;
                    }
                }
            }
        });
        TOGETHER * groups.len()
    }

    fn accumulate_squares(&self, scales: &[f64], sum: &mut [f64]) {
        self.add_dots::<true>(scales, sum);
    }

    fn add_picks(&self, picks: &[Pick], levels: &[u32], sum: &mut GramSum) {
        sum.add_picked_rows(self, picks, levels);
    }

    fn add_all(&self, weights: &[f64], levels: &[u32], sum: &mut GramSum) {
        sum.add_rows(self, weights, levels);
    }

    fn extract(&self, _: usize, out: &mut Extract) {
        for (column, &j) in out.dense.iter_mut().zip(out.wanted) {
            let Strip { values, centre, scale } = self.strip(j - self.map.first());
            column.extend(values.iter().map(|x| (x - centre) * scale));
        }
    }
}

impl<S: ColumnSource> ScaledRows for ColumnWindow<'_, S> {
    fn scale_rows(&self, from: usize, roots: &[f64], out: &mut [f64]) {
        let slots = (self.map.first(), self.map.numeric_width().max(1).next_multiple_of(LANES));
        dispatch!(|_simd| columns::transpose(
            (
                self.places.len(),
                #[inline(always)]
                |j| self.strip(j)
            ),
            from,
            roots,
            out,
            slots
        ));
    }
}
