//! Sums over groups of rows, which are known by a key and not counted beforehand.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

use serde::{Deserialize, Serialize};

use crate::kernels::vector::add_scaled;
use crate::sampling::mix;

/// Every row looks its key up, and the standard hash would take longer than the row's sums.
#[derive(Default)]
struct Mixer(u64);

impl Hasher for Mixer {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, key: u64) {
        self.0 = mix(self.0, key);
    }
}

/// Some sums for each key. Keys stay in order of first appearance, so that results repeat.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct GroupSums {
    #[serde(with = "crate::encoding::packed")]
    keys: Vec<u64>,
    #[serde(with = "crate::encoding::packed")]
    sums: Vec<f64>,
    #[serde(skip)]
    places: HashMap<u64, usize, BuildHasherDefault<Mixer>>,
}

impl PartialEq for GroupSums {
    fn eq(&self, other: &Self) -> bool {
        self.parts() == other.parts()
    }
}

impl GroupSums {
    /// From `width` sums for each key, if they are that many and the keys differ.
    pub(crate) fn from_parts(keys: Vec<u64>, sums: Vec<f64>, width: usize) -> Option<Self> {
        let places: HashMap<_, _, _> = keys.iter().copied().zip(0..).collect();
        let is_valid =
            places.len() == keys.len() && keys.len().checked_mul(width) == Some(sums.len());
        is_valid.then_some(Self { keys, sums, places })
    }

    pub(crate) fn parts(&self) -> (&[u64], &[f64]) {
        (&self.keys, &self.sums)
    }

    pub(crate) fn len(&self) -> usize {
        self.keys.len()
    }

    pub(crate) fn width(&self) -> usize {
        self.sums.len() / self.len().max(1)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, &[f64])> + Clone {
        self.keys.iter().copied().zip(self.sums.chunks_exact(self.width().max(1)))
    }

    /// The `width` sums of a key, which begin at zero.
    #[inline]
    pub(crate) fn entry(&mut self, key: u64, width: usize) -> &mut [f64] {
        // A group's rows often follow each other.
        if self.keys.last() == Some(&key) {
            return &mut self.sums[(self.keys.len() - 1) * width..];
        }
        if self.places.len() < self.len() {
            self.places = self.keys.iter().copied().zip(0..).collect();
        }
        let place = *self.places.entry(key).or_insert_with(|| {
            self.keys.push(key);
            self.sums.resize(self.keys.len() * width, 0.0);
            self.keys.len() - 1
        });
        &mut self.sums[place * width..][..width]
    }

    pub(crate) fn add(&mut self, scale: f64, other: &Self) {
        other.iter().for_each(|(key, sums)| add_scaled(scale, sums, self.entry(key, sums.len())));
    }

    /// The same groups with other sums, which `change` gives from all of them, one after another.
    pub(crate) fn changed(&self, change: impl FnOnce(&[f64]) -> Vec<f64>) -> Self {
        Self { keys: self.keys.clone(), sums: change(&self.sums), places: HashMap::default() }
    }
}
