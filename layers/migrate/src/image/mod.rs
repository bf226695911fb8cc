//! A task as bytes.

pub(crate) mod file;
mod format;

use std::fmt;

use mbcf_user::{Task, raw};

use crate::Result;
use crate::frozen::{Frozen, party};
use format::Parts;

/// A task's regions, key and directory entries at one moment, with some state of its program's.
///
/// It holds the task's key, so guard it as you would the task.
pub struct Image {
    bytes: Vec<u8>,
    parts: Parts,
}

impl Image {
    /// Stops the task, copies it, and lets it go on.
    pub fn capture(task: &Task, state: &[u8]) -> Result<Self> {
        Self::of(&Frozen::begin(task)?, state)
    }

    pub(crate) fn of(Frozen { task, .. }: &Frozen, state: &[u8]) -> Result<Self> {
        let (layout, holdings) = (raw::survey(task)?, task.directory().holdings()?);
        let copy = |addr, into: &mut [u8]| {
            let copied = raw::with_memory(task, addr, into.len(), |span| span.source().read(into));
            let cure = "a region was dropped while the task was copied; leave the task alone";
            copied.ok_or_else(|| mbcf_user::Error::Invalid(cure.into()).into())
        };
        let identity = (party(task), task.key());
        Self::from_bytes(format::encode(identity, state, &holdings, &layout, copy)?)
    }

    /// Checks that `bytes` are a whole and unchanged image, of this release or an earlier one.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        let parts = format::decode(&bytes)?;
        Ok(Self { bytes, parts })
    }

    /// What [`Image::from_bytes`] takes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// What the task's program saved with it.
    pub fn state(&self) -> &[u8] {
        &self.bytes[self.parts.state.clone()]
    }

    pub(crate) fn parts(&self) -> &Parts {
        &self.parts
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Image({} bytes)", self.bytes.len())
    }
}
