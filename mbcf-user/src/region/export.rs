//! Making regions, and giving them their addresses.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::{Arc, MutexGuard};

use mbcf_engine::AddressSpace;
use mbcf_os::memory;
use mbcf_proto::layout::Rights;
use mbcf_shm::Block;

use super::{Exported, Region};
use crate::backend::Change;
use crate::thread::lock;
use crate::{Error, Result, Task};

/// As in a process, the first 64 KiB stay unused, so that an offset from 0 is never valid.
const FIRST_ADDR: u64 = 0x1_0000;
/// A region placed above this is out of the way of the addresses that we choose.
const HIGH_ADDR: u64 = 1 << 62;
/// More memory than a node has, and small enough that adding it to an address cannot overflow.
const MAX_LEN: usize = 1 << 40;

/// The task's own view of its address space.
#[derive(Debug, Default)]
pub(crate) struct Regions {
    pub space: AddressSpace,
    /// Above every address that has been used. None is given out twice, so the handle of a region
    /// that has gone never reaches a later one.
    pub(super) next: u64,
    /// Each region's length and what peers may do to it, by address.
    pub(super) terms: BTreeMap<u64, (usize, Rights)>,
    /// The task is being copied, or has been.
    pub(super) is_frozen: bool,
}

impl Regions {
    /// Sets `len` addresses aside, and returns the first.
    pub fn reserve(&mut self, len: u64) -> u64 {
        let addr = self.next.max(FIRST_ADDR);
        self.next = addr.saturating_add(len.next_multiple_of(AddressSpace::ALIGN));
        addr
    }

    fn insert(&mut self, addr: Option<u64>, block: &Block) -> Result<u64> {
        let is_high = addr.is_some_and(|addr| addr >= HIGH_ADDR);
        let addr = addr.unwrap_or(self.next.max(FIRST_ADDR));
        self.space
            .insert(addr, block.clone(), Rights::empty())
            .map_err(Error::invalid)?;
        // The gap makes an overrun an error, not a write to the next region.
        let end = (addr + block.span().len() as u64).next_multiple_of(AddressSpace::ALIGN);
        if !is_high {
            self.next = self.next.max(end + AddressSpace::ALIGN);
        }
        Ok(addr)
    }
}

impl Task {
    /// Exports `len` zeroed bytes with every right. Tasks that export the same sizes in the same
    /// order get the same addresses.
    pub fn export(&self, len: usize) -> Result<Region> {
        self.export_with(len, Rights::all())
    }

    /// Exports `len` zeroed bytes with some rights. With none, the region is for the task's own
    /// data and results, and peers cannot tell that it exists.
    pub fn export_with(&self, len: usize, rights: Rights) -> Result<Region> {
        let (block, fd) = allocate(len)?;
        self.add_region(None, block, Some(fd), rights)
    }

    /// As [`Task::export_with`], at a logical address that is a non-zero multiple of 4096 and
    /// below 2^63.
    pub fn export_at(&self, addr: u64, len: usize, rights: Rights) -> Result<Region> {
        let (block, fd) = allocate(len)?;
        self.add_region(Some(addr), block, Some(fd), rights)
    }

    /// Exports a vector's bytes: where they lie on a direct lane, and as a copy through the
    /// daemon, which can reach only shared memory. [`Region::into_vec`] gives them back.
    pub fn expose(&self, bytes: Vec<u8>, rights: Rights) -> Result<Region> {
        if self.is_direct() && !bytes.is_empty() {
            return self.add_region(None, Block::from_vec(bytes), None, rights);
        }
        let (block, fd) = allocate(bytes.len())?;
        block.span().write(bytes.as_slice());
        self.add_region(None, block, Some(fd), rights)
    }

    #[inline]
    pub(crate) fn regions(&self) -> Result<MutexGuard<'_, Regions>> {
        self.session.lock(&self.session.regions)
    }

    pub(crate) fn add_region(
        &self,
        addr: Option<u64>,
        block: Block,
        fd: Option<OwnedFd>,
        rights: Rights,
    ) -> Result<Region> {
        let session = &self.session;
        session.check_process()?;
        session.check_attached()?;
        let addr = lock(&session.regions).insert(addr, &block)?;
        let change = Change::Export(addr, block.clone(), fd, rights);
        if let Err(error) = session.change(change) {
            _ = lock(&session.regions).space.remove(addr);
            return Err(error);
        }
        let (task, len) = (self.clone(), block.span().len());
        lock(&session.regions).terms.insert(addr, (len, rights));
        let exported = Arc::new(Exported { task, addr, len });
        Ok(Region { block, exported })
    }
}

fn allocate(len: usize) -> Result<(Block, OwnedFd)> {
    match len {
        0 => Err(Error::invalid(
            "a region cannot be empty; export at least one byte",
        )),
        1..=MAX_LEN => Ok(memory::create("mbcf-region", len)?),
        _ => Err(Error::Limit(
            "a region holds at most 1 TiB; export a smaller one".into(),
        )),
    }
}
