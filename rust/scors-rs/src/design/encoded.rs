//! Dense arrays of any numeric type, byte order and alignment.

use std::ops::Range;

use ndarray::{ArrayView3, s};

use super::block::Block;
use super::copied::Copied;
use super::dense::load_row;
use super::matrix::Matrix;
use super::standardisation::Standardisation;
use crate::error::{Result, ensure};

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

struct Encoded<'a> {
    bytes: ArrayView3<'a, u8>,
    encoding: Encoding,
}

impl<'a> Matrix<'a> {
    /// A dense matrix of any numeric type, byte order and alignment. The last axis of `bytes`
    /// runs over the bytes of one element.
    pub fn encoded(bytes: ArrayView3<'a, u8>, encoding: Encoding) -> Result<Self> {
        let (Encoding::LittleEndian(element) | Encoding::BigEndian(element)) = encoding;
        let (rows, columns, size) = bytes.dim();
        ensure!(
            matches!(size, 2 | 4 | 8) || size == 1 && element != Element::Float,
            "X",
            "has elements of {size} bytes, which cannot be read; convert it to f64"
        );
        Ok(Self::new(Encoded { bytes, encoding }, (rows, columns), None))
    }
}

impl Encoded<'_> {
    fn load_sized<const N: usize>(&self, i: usize, map: &Standardisation, copied: &mut Copied) {
        let row = self.bytes.slice(s![i, .., ..]);
        let decode = |bytes: [u8; N]| decode(bytes, self.encoding);
        match row.to_slice() {
            Some(bytes) => load_row(bytes.as_chunks().0.iter().map(|&b| decode(b)), map, copied),
            None => {
                let element = |j| decode(std::array::from_fn(|byte| row[(j, byte)]));
                load_row((0..row.nrows()).map(element), map, copied);
            }
        }
    }
}

impl Block for Encoded<'_> {
    fn copy(
        &self,
        runs: &[Range<usize>],
        map: &Standardisation,
        copied: &mut Copied,
    ) -> Result<()> {
        for i in runs.iter().cloned().flatten() {
            match self.bytes.dim().2 {
                1 => self.load_sized::<1>(i, map, copied),
                2 => self.load_sized::<2>(i, map, copied),
                4 => self.load_sized::<4>(i, map, copied),
                _ => self.load_sized::<8>(i, map, copied),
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
