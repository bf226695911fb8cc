//! What an operation brings back.

use crate::session::staging::Buffer;
use crate::{Error, Result};

/// What a successful operation brought back.
#[derive(Clone, Debug)]
pub struct Reply {
    pub(crate) status: u32,
    pub(crate) fetched: Fetched,
}

/// What came back through the port.
#[derive(Clone, Debug)]
pub(crate) enum Fetched {
    Nothing,
    /// Up to eight bytes, so that atomics allocate nothing.
    Word([u8; 8], usize),
    Bytes(Vec<u8>),
    /// Only for a caller that is waiting now, which copies the bytes out and frees the buffer.
    Staged(Buffer, usize),
}

impl Reply {
    /// Runs `fill` on room for `len` bytes. It returns the status and how many it wrote.
    #[inline]
    pub(crate) fn filled(
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(u32, usize)>,
    ) -> Result<Self> {
        let (mut word, mut long) = ([0; 8], Vec::new());
        if len > word.len() {
            let refused = |_| {
                Error::Limit(format!(
                    "there is no memory for a reply of {len} bytes; read less at a time"
                ))
            };
            long.try_reserve_exact(len).map_err(refused)?;
            long.resize(len, 0);
        }
        let (status, len) = fill(word.get_mut(..len).unwrap_or(&mut long))?;
        let fetched = if long.is_empty() {
            Fetched::Word(word, len)
        } else {
            long.truncate(len);
            Fetched::Bytes(long)
        };
        Ok(Self { status, fetched })
    }

    /// The guide's STAT value, which is never 0: the bytes written, queued or taken from a stream,
    /// and otherwise 1. The 2 of a ZBUF with hidden pixels or a blocked signal is known only for
    /// an operation that was called, or sent in its STAT form.
    pub fn status(&self) -> u32 {
        self.status
    }

    /// The bytes that came back, unless they went into a region.
    pub fn data(&self) -> &[u8] {
        match &self.fetched {
            Fetched::Word(word, len) => &word[..*len],
            Fetched::Bytes(bytes) => bytes,
            Fetched::Nothing | Fetched::Staged(..) => &[],
        }
    }

    /// The first eight of those bytes or fewer, as a little-endian number: an atomic's old value.
    pub fn value(&self) -> u64 {
        let mut word = [0; 8];
        mbcf_shm::Source::from(self.data()).read(&mut word);
        u64::from_le_bytes(word)
    }
}
