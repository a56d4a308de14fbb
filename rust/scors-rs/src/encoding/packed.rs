//! An array of numbers as one string of little-endian bytes, which is fast and keeps every bit.
//!
//! A field is [`Floats`], [`Indices`], [`Keys`] or a `Vec` marked `#[serde(with = "packed")]`.

use std::borrow::Cow;

use bytemuck::{Pod, cast_slice, cast_slice_mut};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Floats(#[serde(with = "self")] pub Vec<f64>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Indices(#[serde(with = "self")] pub Vec<u32>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Keys(#[serde(with = "self")] pub Vec<u64>);

impl Floats {
    /// The values, if there are `len` of them. The error calls them `name`.
    pub(crate) fn of_len(self, len: usize, name: &str) -> crate::error::Result<Vec<f64>> {
        super::require(self.0.len() == len, &format!("wrong length of {name}")).map(|()| self.0)
    }
}

pub(crate) fn serialize<T: Pod, S: Serializer>(values: &[T], to: S) -> Result<S::Ok, S::Error> {
    let mut bytes = Cow::Borrowed(cast_slice::<T, u8>(values));
    if cfg!(target_endian = "big") {
        bytes.to_mut().chunks_exact_mut(size_of::<T>()).for_each(<[u8]>::reverse);
    }
    to.serialize_bytes(&bytes)
}

pub(crate) fn deserialize<'de, T: Pod, D: Deserializer<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    let mut bytes: Vec<u8> = serde_bytes::deserialize(from)?;
    if !bytes.len().is_multiple_of(size_of::<T>()) {
        return Err(D::Error::custom("an array ends within a number"));
    }
    if cfg!(target_endian = "big") {
        bytes.chunks_exact_mut(size_of::<T>()).for_each(<[u8]>::reverse);
    }
    let mut values = vec![T::zeroed(); bytes.len() / size_of::<T>()];
    cast_slice_mut(&mut values).copy_from_slice(&bytes);
    Ok(values)
}
