//! Saved state: `SCRS`, a kind byte, a little-endian `u16` version, the CRC-32 of all that follows,
//! and then the value in CBOR (RFC 8949), which names each field and each variant.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

const MAGIC: &[u8] = b"SCRS";
const VERSION: u16 = 2;
const HEADER: usize = 11;

/// A value that can be kept as bytes, behind a format version and a checksum.
pub trait Saved: Sized {
    /// The value as bytes.
    fn to_bytes(&self) -> Vec<u8>;

    /// Reads bytes from this or any earlier release. Damage gives [`Error::State`].
    fn from_bytes(bytes: &[u8]) -> Result<Self>;
}

pub(crate) fn encode(kind: u8, value: &impl Serialize) -> Vec<u8> {
    let mut bytes = [MAGIC, &[kind], &VERSION.to_le_bytes(), &[0; 4]].concat();
    ciborium::into_writer(value, &mut bytes).expect("plain data always serialises");
    let checksum = crc32fast::hash(&bytes[HEADER..]);
    bytes[HEADER - 4..HEADER].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

/// Checks the header, and returns the format version and the bytes that follow.
pub(crate) fn open(kind: u8, bytes: &[u8]) -> Result<(u16, &[u8])> {
    let (header, body) = bytes.split_first_chunk::<HEADER>().ok_or_else(|| damaged("no header"))?;
    require(header.starts_with(MAGIC) && header[4] == kind, "not this kind of state")?;
    let version = u16::from_le_bytes([header[5], header[6]]);
    if version > VERSION {
        return Err(Error::State(format!(
            "it has format version {version}, which is newer than this release's {VERSION}; \
             upgrade scors-rs"
        )));
    }
    let is_intact = version > 0 && header[HEADER - 4..] == crc32fast::hash(body).to_le_bytes();
    require(is_intact, "wrong checksum").map(|()| (version, body))
}

/// Reads what [`open`] returned. Its checksum was right, so a value that cannot be read most likely
/// comes from another release, such as a later one with a new family.
pub(crate) fn decode<T: DeserializeOwned>((version, mut body): (u16, &[u8])) -> Result<T> {
    let fault = match ciborium::from_reader(&mut body) {
        _ if version < VERSION => format!("format version {version}"),
        Ok(value) if body.is_empty() => return Ok(value),
        Err(ciborium::de::Error::Semantic(_, fault)) => fault,
        _ => "invalid CBOR".into(),
    };
    Err(Error::State(format!(
        "it is corrupt or from another release ({fault}); use the release of scors-rs that saved \
         it, restore a copy, or fit again"
    )))
}

pub(crate) fn damaged(fault: impl std::fmt::Display) -> Error {
    Error::State(format!("it is truncated or corrupt ({fault}); restore a copy, or fit again"))
}

/// Reports damage, with this fault, unless the condition `holds`.
pub(crate) fn require(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(fault)) }
}
