//! Memory for contents: the guide's ALLOC_MEM and FREE_MEM.

use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Release};
use std::sync::{Arc, Mutex};

use mbcf_shm::Span;
use mdir::{MAX_CONTENTS, Place, Refusal};

use crate::thread::lock;
use crate::{Error, Region, Result, Rights, Task};

/// What precedes the contents in a block. It ends with the seal, and keeps them aligned.
const HEADER: usize = 16;

/// Blocks are powers of two, cut from regions of this size. Only the pages in use take memory.
const CHUNK: usize = 4 << 20;

/// 1 GiB in all, which leaves nearly all of a user's regions to the program.
const MAX_CHUNKS: usize = 256;

/// The read-only regions of a keeper.
pub(super) struct Arena {
    task: Task,
    chunks: Vec<Region>,
    /// The bytes of the last chunk that have been given out.
    used: usize,
    /// Chunk and offset, by the logarithm of the block's size.
    free: [Vec<(usize, usize)>; CHUNK.ilog2() as usize],
}

struct Block {
    arena: Arc<Mutex<Arena>>,
    region: Region,
    chunk: usize,
    offset: usize,
    len: usize,
    /// An entry has it. It has one seal, so it cannot serve two.
    in_use: AtomicBool,
}

fn class(len: usize) -> usize {
    (HEADER + len).next_power_of_two().ilog2() as usize
}

impl Arena {
    pub fn new(task: Task) -> Arc<Mutex<Self>> {
        let free = Default::default();
        Arc::new(Mutex::new(Self {
            task,
            chunks: Vec::new(),
            used: CHUNK,
            free,
        }))
    }

    pub fn allocate(shared: &Arc<Mutex<Self>>, len: usize) -> Result<Memory> {
        if len > MAX_CONTENTS {
            return Err(Error::invalid(
                "an entry holds less than 128 KiB; publish the handle of a region instead",
            ));
        }
        let mut arena = lock(shared);
        let spare = arena.free[class(len)].pop();
        let (chunk, offset) = spare.map_or_else(|| arena.cut(1 << class(len)), Ok)?;
        let block = Block {
            arena: shared.clone(),
            region: arena.chunks[chunk].clone(),
            chunk,
            offset,
            len,
            in_use: AtomicBool::new(false),
        };
        Ok(Memory {
            block: Arc::new(block),
            len,
        })
    }

    fn cut(&mut self, size: usize) -> Result<(usize, usize)> {
        if self.used + size > CHUNK {
            if self.chunks.len() == MAX_CHUNKS {
                return Err(Refusal::NoMemory.into());
            }
            self.chunks
                .push(self.task.export_with(CHUNK, Rights::READ)?);
            self.used = 0;
        }
        self.used += size;
        Ok((self.chunks.len() - 1, self.used - size))
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // A forked child shares the pages, and must leave its parent's contents alone.
        if self.region.task().session.check_process().is_ok() {
            self.region.write(self.offset, &vec![0; HEADER + self.len]);
            lock(&self.arena).free[class(self.len)].push((self.chunk, self.offset));
        }
    }
}

/// Memory that can be an entry's contents, from [`Directory::alloc`](super::Directory::alloc).
///
/// Clones share it, and so does its entry. It is freed when the last of those has gone.
///
/// Readers see what is written here at once, so one may see half of a write. To change several
/// bytes as one, stop the entry meanwhile, or update it with other memory.
#[derive(Clone)]
pub struct Memory {
    block: Arc<Block>,
    len: usize,
}

impl Memory {
    /// Its length in bytes.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether its length is zero.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The first `len` bytes of the same allocation, if it has that many.
    pub fn with_len(&self, len: usize) -> Option<Self> {
        (len <= self.block.len).then(|| Self {
            len,
            ..self.clone()
        })
    }

    /// Copies bytes in, at `offset`. Like a slice, it panics if they are out of range.
    #[track_caller]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let room = self.span().get(offset, bytes.len());
        room.expect("the bytes lie inside the memory").write(bytes);
    }

    /// A copy of its bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        self.span().source().to_vec()
    }

    /// Its first byte, which lies at a multiple of 16.
    pub fn as_ptr(&self) -> *mut u8 {
        self.span().as_ptr()
    }

    fn span(&self) -> Span<'_> {
        self.block.region.span(self.block.offset + HEADER, self.len)
    }

    pub(super) fn place(&self) -> Place {
        let handle = self.block.region.handle().at(self.block.offset + HEADER);
        Place {
            task: handle.task(),
            key: handle.key(),
            addr: handle.addr(),
            len: self.len as u32,
            seal: 0,
        }
    }

    /// Takes it for an entry of the keeper that has `arena`.
    pub(super) fn lease(self, arena: &Arc<Mutex<Arena>>) -> Result<Lease> {
        if !Arc::ptr_eq(arena, &self.block.arena) || self.block.in_use.swap(true, AcqRel) {
            return Err(Error::invalid(
                "the memory is another entry's or another task's; allocate some for this entry",
            ));
        }
        Ok(Lease(self))
    }

    pub(super) fn shares_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.block, &other.block)
    }
}

impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Memory({} bytes)", self.len)
    }
}

/// An entry's hold on its memory.
pub(super) struct Lease(pub Memory);

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.block.in_use.store(false, Release);
    }
}

/// An entry's contents: bytes to copy, or [`Memory`] to use where it lies.
#[derive(Clone, Debug)]
pub struct Contents<'a>(pub(super) Source<'a>);

#[derive(Clone, Debug)]
pub(super) enum Source<'a> {
    Bytes(&'a [u8]),
    Memory(Memory),
}

impl Contents<'_> {
    /// No contents.
    pub const NONE: Self = Self(Source::Bytes(&[]));
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for Contents<'a> {
    fn from(bytes: &'a T) -> Self {
        Self(Source::Bytes(bytes.as_ref()))
    }
}

impl From<Memory> for Contents<'_> {
    fn from(memory: Memory) -> Self {
        Self(Source::Memory(memory))
    }
}
