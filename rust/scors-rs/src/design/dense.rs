//! Reading dense storage into tiles.

use std::ops::Range;

use ndarray::{ArrayView2, ArrayView3, s};

use super::matrix::Storage;
use super::{Real, Standardisation, Tile};
use crate::error::{Result, ensure};
use crate::kernels::dense::{Ahead, standardise, widen};
use crate::kernels::{dispatch, prefetch};

impl<T: Real> Storage for ArrayView2<'_, T> {
    fn load(
        &self,
        runs: &[Range<usize>],
        standardisation: &Standardisation,
        tile: &mut Tile,
    ) -> Result<()> {
        let d = self.ncols();
        if let Some(all) = self.to_slice() {
            let cells = |run: &Range<usize>| &all[run.start * d..run.end * d];
            if runs.len() > 1 && tile.prefetches {
                runs.iter().for_each(|run| prefetch(cells(run)));
            }
            dispatch!(|_simd| for run in runs {
                load_contiguous(cells(run), d, standardisation, tile);
            });
        } else if let Some(all) = self.t().to_slice() {
            dispatch!(|_simd| for run in runs {
                load_columns(all, self.nrows(), run.clone(), standardisation, tile);
            });
        } else {
            for i in runs.iter().cloned().flatten() {
                load_row(self.row(i).iter().map(|&x| x.into()), standardisation, tile);
            }
        }
        Ok(())
    }

    fn row_major(&self) -> Option<&[f64]> {
        self.to_slice().filter(|_| size_of::<T>() == size_of::<f64>()).map(bytemuck::cast_slice)
    }

    fn extent(&self, rows: Range<usize>) -> Ahead {
        let cells = self
            .to_slice()
            .and_then(|all| all.get(rows.start * self.ncols()..rows.end * self.ncols()));
        cells.map(Ahead::of).unwrap_or_default()
    }
}

#[inline(always)]
fn load_contiguous<T: Real>(
    cells: &[T],
    d: usize,
    standardisation: &Standardisation,
    tile: &mut Tile,
) {
    let (stride, first) = (tile.stride(), standardisation.first());
    let out = tile.append_dense(cells.len() / d).chunks_exact_mut(stride);
    if standardisation.is_identity() {
        for (row, out) in cells.chunks_exact(d).zip(out) {
            widen(row, &mut out[first..]);
        }
    } else {
        for (row, out) in cells.chunks_exact(d).zip(out) {
            standardise(row, &standardisation.centre, &standardisation.factor, &mut out[first..]);
        }
    }
}

/// Reads from column-major storage of `n` rows, four columns at a time.
#[inline(always)]
fn load_columns<T: Real>(
    all: &[T],
    n: usize,
    run: Range<usize>,
    standardisation: &Standardisation,
    tile: &mut Tile,
) {
    // Each column is a short stretch in a page of its own, which the processor cannot foresee.
    const COLUMNS_AHEAD: usize = 8;
    let (stride, d) = (tile.stride(), standardisation.columns);
    let out = tile.append_dense(run.len());
    let column = |j: usize| &all[j * n..][run.clone()];
    (0..d.min(COLUMNS_AHEAD)).for_each(|j| prefetch(column(j)));
    for j in (0..d - d % 4).step_by(4) {
        (j + COLUMNS_AHEAD..d.min(j + COLUMNS_AHEAD + 4)).for_each(|j| prefetch(column(j)));
        let [a, b, c, e] = [column(j), column(j + 1), column(j + 2), column(j + 3)];
        let maps = [
            standardisation.map(j),
            standardisation.map(j + 1),
            standardisation.map(j + 2),
            standardisation.map(j + 3),
        ];
        for (i, row) in out.chunks_exact_mut(stride).enumerate().take(a.len()) {
            let (values, cells) =
                ([a[i], b[i], c[i], e[i]], &mut row[standardisation.first() + j..][..4]);
            (0..4).for_each(|k| cells[k] = (values[k].into() - maps[k].0) * maps[k].1);
        }
    }
    for j in d - d % 4..d {
        let (centre, factor) = standardisation.map(j);
        for (row, &x) in out.chunks_exact_mut(stride).zip(column(j)) {
            row[standardisation.first() + j] = (x.into() - centre) * factor;
        }
    }
}

fn load_row(values: impl Iterator<Item = f64>, standardisation: &Standardisation, tile: &mut Tile) {
    let out = &mut tile.append_dense(1)[standardisation.first()..];
    for (j, (out, x)) in out.iter_mut().zip(values).enumerate() {
        let (centre, factor) = standardisation.map(j);
        *out = (x - centre) * factor;
    }
}

/// The kind of number that an element's bytes hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Element {
    /// An IEEE float of 2, 4 or 8 bytes.
    Float,
    /// A two's-complement integer of 1, 2, 4 or 8 bytes.
    Signed,
    /// An unsigned integer, or a boolean, of 1, 2, 4 or 8 bytes.
    Unsigned,
}

/// How the bytes of an element are to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// Least significant byte first.
    LittleEndian(Element),
    /// Most significant byte first.
    BigEndian(Element),
}

pub(super) struct Encoded<'a> {
    bytes: ArrayView3<'a, u8>,
    encoding: Encoding,
}

impl<'a> Encoded<'a> {
    pub(super) fn new(bytes: ArrayView3<'a, u8>, encoding: Encoding) -> Result<Self> {
        let (Encoding::LittleEndian(element) | Encoding::BigEndian(element)) = encoding;
        let size = bytes.dim().2;
        ensure!(
            matches!(size, 2 | 4 | 8) || size == 1 && element != Element::Float,
            "X",
            "has elements of {size} bytes, which cannot be read; convert it to f64"
        );
        Ok(Self { bytes, encoding })
    }

    fn load_sized<const N: usize>(
        &self,
        i: usize,
        standardisation: &Standardisation,
        tile: &mut Tile,
    ) {
        let row = self.bytes.slice(s![i, .., ..]);
        let decode = |bytes: [u8; N]| decode(bytes, self.encoding);
        match row.to_slice() {
            Some(bytes) => {
                load_row(bytes.as_chunks().0.iter().map(|&b| decode(b)), standardisation, tile)
            }
            None => {
                let element = |j| decode(std::array::from_fn(|byte| row[(j, byte)]));
                load_row((0..row.nrows()).map(element), standardisation, tile);
            }
        }
    }
}

impl Storage for Encoded<'_> {
    fn load(
        &self,
        runs: &[Range<usize>],
        standardisation: &Standardisation,
        tile: &mut Tile,
    ) -> Result<()> {
        for i in runs.iter().cloned().flatten() {
            match self.bytes.dim().2 {
                1 => self.load_sized::<1>(i, standardisation, tile),
                2 => self.load_sized::<2>(i, standardisation, tile),
                4 => self.load_sized::<4>(i, standardisation, tile),
                _ => self.load_sized::<8>(i, standardisation, tile),
            }
        }
        Ok(())
    }
}

#[inline(always)]
fn decode<const N: usize>(bytes: [u8; N], encoding: Encoding) -> f64 {
    let mut wide = [0; 8];
    wide[..N].copy_from_slice(&bytes);
    let unused = 64 - 8 * N as u32;
    let (bits, element) = match encoding {
        Encoding::LittleEndian(element) => (u64::from_le_bytes(wide), element),
        Encoding::BigEndian(element) => (u64::from_be_bytes(wide) >> unused, element),
    };
    match (element, N) {
        (Element::Unsigned, _) => bits as f64,
        (Element::Signed, _) => ((bits << unused) as i64 >> unused) as f64,
        (Element::Float, 2) => half::f16::from_bits(bits as u16).to_f64(),
        (Element::Float, 4) => f32::from_bits(bits as u32).into(),
        (Element::Float, _) => f64::from_bits(bits),
    }
}
