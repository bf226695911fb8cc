//! A task's logical address space.

use mbcf_proto::Fault;
use mbcf_proto::layout::{IN_PORT, Rights};
use mbcf_shm::{Block, Span};

/// Why a task's regions could not be changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RegionError {
    /// The range is empty, starts at 0 or off a page, or reaches 2^63.
    #[error("a region starts at a non-zero multiple of 4096, is not empty and ends below 2^63")]
    BadRange,
    /// It overlaps another region.
    #[error("the addresses overlap another region of this task; choose others")]
    Overlap,
    /// No region starts at that address.
    #[error("no region starts at that address")]
    Unknown,
}

#[derive(Debug)]
struct Region {
    start: u64,
    memory: Block,
    rights: Rights,
}

/// The regions of one task, in order of address.
#[derive(Debug, Default)]
pub struct AddressSpace {
    regions: Vec<Region>,
}

impl AddressSpace {
    /// The alignment of a region's logical address.
    pub const ALIGN: u64 = 4096;

    /// Places `memory` at the logical address `start`.
    pub fn insert(&mut self, start: u64, memory: Block, rights: Rights) -> Result<(), RegionError> {
        let len = memory.span().len() as u64;
        let end = start.checked_add(len).filter(|end| *end <= IN_PORT);
        let end = end.filter(|_| start != 0 && len != 0 && start.is_multiple_of(Self::ALIGN));
        let end = end.ok_or(RegionError::BadRange)?;
        let index = self.regions.partition_point(|region| region.start < end);
        let below = self.regions[..index].last();
        if below.is_some_and(|region| region.start + region.memory.span().len() as u64 > start) {
            return Err(RegionError::Overlap);
        }
        self.regions.insert(
            index,
            Region {
                start,
                memory,
                rights,
            },
        );
        Ok(())
    }

    /// Changes what peers may do to the region at `start`.
    pub fn protect(&mut self, start: u64, rights: Rights) -> Result<(), RegionError> {
        let index = self.index(start)?;
        self.regions[index].rights = rights;
        Ok(())
    }

    /// Takes out the region at `start`.
    pub fn remove(&mut self, start: u64) -> Result<Block, RegionError> {
        Ok(self.regions.remove(self.index(start)?).memory)
    }

    pub(crate) fn list(&self) -> impl Iterator<Item = (u64, u64, Rights)> {
        let len = |region: &Region| region.memory.span().len() as u64;
        self.regions
            .iter()
            .map(move |region| (region.start, len(region), region.rights))
    }

    fn index(&self, start: u64) -> Result<usize, RegionError> {
        let found = self
            .regions
            .binary_search_by_key(&start, |region| region.start);
        found.map_err(|_| RegionError::Unknown)
    }

    #[inline]
    fn find(&self, addr: u64, len: u64) -> Option<(Span<'_>, Rights)> {
        let index = self.regions.partition_point(|region| region.start <= addr);
        let region = self.regions[..index].last()?;
        let offset = usize::try_from(addr - region.start).ok()?;
        let span = region
            .memory
            .span()
            .get(offset, usize::try_from(len).ok()?)?;
        Some((span, region.rights))
    }

    /// The bytes at `addr` for the task's own use, whatever peers may do to them.
    #[inline]
    pub fn own(&self, addr: u64, len: u64) -> Option<Span<'_>> {
        self.find(addr, len).map(|(span, _)| span)
    }

    /// The bytes at `addr` for a peer that needs `needed`. To a peer, a region with no rights
    /// does not exist.
    #[inline]
    pub(crate) fn exported(&self, addr: u64, len: u64, needed: Rights) -> Result<Span<'_>, Fault> {
        match self.find(addr, len) {
            Some((span, rights)) if rights.contains(needed) => Ok(span),
            Some((_, rights)) if !rights.is_empty() => Err(Fault::NoRights),
            _ => Err(Fault::OutOfRange),
        }
    }
}
