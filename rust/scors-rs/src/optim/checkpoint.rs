//! The state from which a run can go on.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::encoding::{Saved, decode, encode, open};
use crate::error::Result;

const KIND: u8 = b'R';

/// A stochastic run's iterate, average, Hessian, step count and generators, for a solver's
/// `resume`.
///
/// [`Saved`] turns it into bytes and back. The solver that resumes it checks its contents.
#[derive(Clone, PartialEq)]
pub struct Checkpoint(Arc<[u8]>);

impl Checkpoint {
    pub(crate) fn new(snapshot: &impl Serialize) -> Self {
        Self(encode(KIND, snapshot).into())
    }

    pub(crate) fn read<T: DeserializeOwned>(&self) -> Result<T> {
        decode(open(KIND, &self.0)?)
    }

    pub(crate) fn size(&self) -> usize {
        self.0.len()
    }
}

impl Saved for Checkpoint {
    fn to_bytes(&self) -> Vec<u8> {
        self.0.to_vec()
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        open(KIND, bytes).map(|_| Self(bytes.into()))
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Checkpoint({} bytes)", self.size())
    }
}
