//! Exported memory that long messages pass through when they cannot go in place.

use mbcf_shm::Span;
use mbcf_user::{Rights, Slice};

use crate::Error;
use crate::task::{Region, Task};

/// The bytes of a chunk. A few of them stay in a core's cache.
pub(crate) const CHUNK: usize = 128 * 1024;

/// How many chunks are under way to or from one peer, so that copying overlaps sending.
pub(crate) const CHUNKS: usize = 4;

/// A chunk that is in use, by its offset.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Chunk(usize);

/// The chunks for one direction of one peer. They are exported when the first is taken.
#[derive(Debug, Default)]
pub(crate) struct Staging {
    region: Option<Region>,
    free: Vec<Chunk>,
}

impl Staging {
    pub fn take(&mut self, task: &Task, rights: Rights) -> Result<Option<Chunk>, Error> {
        if self.region.is_none() {
            self.region = Some(task.export_with(CHUNKS * CHUNK, rights)?);
            self.free = (0..CHUNKS).map(|index| Chunk(index * CHUNK)).collect();
        }
        Ok(self.free.pop())
    }

    pub fn give(&mut self, chunk: Chunk) {
        self.free.push(chunk);
    }

    pub fn span(&self, chunk: Chunk, len: usize) -> Span<'_> {
        self.region().span(chunk.0, len)
    }

    pub fn slice(&self, chunk: Chunk, len: usize) -> Slice {
        self.region().slice(chunk.0..chunk.0 + len)
    }

    fn region(&self) -> &Region {
        self.region.as_ref().expect("a chunk came from the region")
    }
}
