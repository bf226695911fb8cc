//! Blocks of exported memory.
//!
//! Where a block goes depends only on the calls before it, so ranks that allocate and free alike
//! get the same logical addresses. Peers can write anywhere in a region, so none of the
//! book-keeping lies there.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Mutex;

use mbcf_user::raw::{self, lock};
use mbcf_user::{Region, Task};

use crate::error::{Error, Result, code};

/// A cache line, so that no two blocks share one.
const ALIGN: usize = 64;

/// Small blocks are cut from regions of this size. Only the pages in use take memory, so it can be
/// large enough that the daemon is seldom asked for another.
const CHUNK: usize = 16 << 20;

/// A larger block is a region of its own, which freeing gives back to the system. Sixteen of this
/// size fill a chunk, so at most a sixteenth of that is left over.
const SMALL: usize = 1 << 20;

pub(crate) struct Heap {
    task: Task,
    /// By pointer. Every send looks here, so it is never held while the daemon is asked.
    live: Mutex<BTreeMap<usize, Block>>,
    spare: Mutex<Spare>,
}

struct Block {
    region: Region,
    offset: usize,
    size: usize,
}

#[derive(Default)]
struct Spare {
    /// Freed small blocks, by size.
    freed: HashMap<usize, Vec<Block>>,
    /// What is left of the latest chunk.
    rest: Option<Block>,
}

/// Where a pointer lies in its block.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub addr: u64,
    /// The bytes from there to the end of the block.
    pub room: usize,
}

impl Block {
    fn export(task: &Task, size: usize) -> Result<Self> {
        Ok(Self {
            region: task.export(size)?,
            offset: 0,
            size,
        })
    }

    fn as_ptr(&self) -> *mut u8 {
        self.region.as_ptr().wrapping_add(self.offset)
    }

    fn addr(&self) -> u64 {
        self.region.addr() + self.offset as u64
    }

    /// Takes `size` bytes off the front, if there are that many.
    fn cut(&mut self, size: usize) -> Option<Self> {
        self.size = self.size.checked_sub(size)?;
        self.offset += size;
        Some(Self {
            region: self.region.clone(),
            offset: self.offset - size,
            size,
        })
    }
}

/// Eight sizes to each power of two, so that freed blocks are soon reused and little is wasted.
fn rounded(len: usize) -> usize {
    let len = len.max(1);
    len.next_multiple_of(((1 << len.ilog2()) / 8).max(ALIGN))
}

impl Heap {
    pub fn new(task: Task) -> Self {
        Self {
            task,
            live: Mutex::default(),
            spare: Mutex::default(),
        }
    }

    pub fn allocate(&self, len: usize) -> Result<*mut u8> {
        let block = match len {
            ..=SMALL => self.small(rounded(len))?,
            _ => Block::export(&self.task, len)?,
        };
        let start = block.as_ptr();
        lock(&self.live).insert(start.addr(), block);
        Ok(start)
    }

    fn small(&self, size: usize) -> Result<Block> {
        let mut spare = lock(&self.spare);
        if let Some(block) = spare.freed.get_mut(&size).and_then(Vec::pop) {
            // SAFETY: the block lies in its region, and the program has given it up.
            unsafe { block.as_ptr().write_bytes(0, size) };
            return Ok(block);
        }
        loop {
            if let Some(block) = spare.rest.as_mut().and_then(|rest| rest.cut(size)) {
                return Ok(block);
            }
            spare.rest = Some(Block::export(&self.task, CHUNK)?);
        }
    }

    /// `forget` is told the block's logical addresses before they can be used again.
    pub fn free(&self, start: usize, forget: impl FnOnce(Range<u64>)) -> Result<()> {
        let block = lock(&self.live).remove(&start).ok_or_else(|| {
            Error::new("the pointer is not one that mbcf_alloc gave, or was freed already")
        })?;
        // A reply must not land in the block's next life. If the daemon has gone, none can.
        let range = block.addr()..block.addr() + block.size as u64;
        _ = raw::wait_until_unused(&self.task, &range);
        forget(range);
        if block.size <= SMALL {
            let freed = &mut lock(&self.spare).freed;
            freed.entry(block.size).or_default().push(block);
        }
        Ok(())
    }

    #[inline]
    pub fn find<T>(&self, pointer: *const T) -> Option<Place> {
        let live = lock(&self.live);
        let (start, block) = live.range(..=pointer.addr()).next_back()?;
        let offset = pointer.addr() - start;
        (offset < block.size).then(|| Place {
            addr: block.addr() + offset as u64,
            room: block.size - offset,
        })
    }

    /// Where `len` bytes lie, if they start in a block. They must then end in it.
    #[inline]
    pub fn find_all<T>(&self, pointer: *const T, len: usize) -> Result<Option<Place>> {
        match self.find(pointer) {
            Some(Place { room, .. }) if len > room => Err(Error::coded(
                code::LENGTH,
                format_args!(
                    "len is {len}, but the data's block ends after {room} bytes; send less"
                ),
            )),
            place => Ok(place),
        }
    }

    /// The logical address of `what`, all `len` bytes of which must lie in one block.
    #[inline]
    pub fn locate<T>(&self, what: &str, pointer: *const T, len: usize) -> Result<u64> {
        let place = self.find(pointer).filter(|place| len <= place.room);
        Ok(place.ok_or_else(|| Error::not_exported(what))?.addr)
    }

    /// The pointer to a logical address, or null.
    #[inline]
    pub fn pointer(&self, addr: u64) -> *mut u8 {
        raw::with_memory(&self.task, addr, 1, |byte| byte.as_ptr()).unwrap_or_default()
    }
}
