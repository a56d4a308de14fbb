//! Saved state: `SCRS`, a kind byte, a little-endian `u16` version, the CRC-32 of all that follows,
//! and then the value in postcard's encoding.
//!
//! postcard writes fields in order and without names, so any change to a type that a stream
//! holds is a new version, and needs a migration from the old one.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

const MAGIC: &[u8] = b"SCRS";
const VERSION: u16 = 1;
const HEADER: usize = 11;

/// A value that can be kept as bytes, behind a format version and a checksum.
pub trait Saved: Sized {
    /// The value as bytes.
    fn to_bytes(&self) -> Vec<u8>;

    /// Reads bytes from this or any earlier release. Damage gives [`Error::State`].
    fn from_bytes(bytes: &[u8]) -> Result<Self>;
}

pub(super) fn encode(kind: u8, value: &impl Serialize) -> Vec<u8> {
    let header = [MAGIC, &[kind], &VERSION.to_le_bytes(), &[0; 4]].concat();
    let mut bytes = postcard::to_extend(value, header).expect("plain data always serialises");
    seal(&mut bytes);
    bytes
}

/// Writes the checksum into the header.
pub(super) fn seal(bytes: &mut [u8]) {
    let checksum = crc32fast::hash(&bytes[HEADER..]);
    bytes[HEADER - 4..HEADER].copy_from_slice(&checksum.to_le_bytes());
}

pub(super) fn damaged(fault: impl std::fmt::Display) -> Error {
    Error::State(format!("it is truncated or corrupt ({fault}); restore a copy, or fit again"))
}

pub(super) fn decode<T: DeserializeOwned>(kind: u8, bytes: &[u8]) -> Result<T> {
    let Some((header, body)) = bytes.split_first_chunk::<HEADER>() else {
        return Err(damaged("no header"));
    };
    if !header.starts_with(MAGIC) || header[4] != kind {
        return Err(damaged("not this kind of state"));
    }
    let version = u16::from_le_bytes([header[5], header[6]]);
    if version > VERSION {
        return Err(Error::State(format!(
            "it has format version {version}, which is newer than this release's {VERSION}; \
             upgrade scors-rs"
        )));
    }
    if version == 0 || header[HEADER - 4..] != crc32fast::hash(body).to_le_bytes() {
        return Err(damaged("wrong checksum"));
    }
    postcard::from_bytes(body).map_err(damaged)
}
