//! A task's logical address space.

use std::cell::Cell;
use std::collections::VecDeque;

use mbcf_proto::layout::{IN_PORT, Rights};
use mbcf_proto::{Fault, NodeId, TaskId};
use mbcf_shm::{Block, Span};

use crate::RegionFigures;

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
    /// What any peer may do.
    rights: Rights,
    /// The one task that it is exported to, and what that may do. Its `rights` are then empty, so
    /// whatever does not ask who is calling refuses everybody.
    grant: Option<(Caller, Rights)>,
    /// It has a handler for WRITE_N.
    notifies: bool,
}

/// The task that a command comes from.
pub(crate) type Caller = (NodeId, TaskId);

impl Region {
    #[inline]
    fn len(&self) -> u64 {
        self.memory.span().len() as u64
    }

    /// What some peer may do.
    fn any_rights(&self) -> Rights {
        self.grant.map_or(self.rights, |(_, rights)| rights)
    }
}

/// The regions of one task, in order of address.
#[derive(Debug, Default)]
pub struct AddressSpace {
    /// They mostly go oldest or newest first, and neither moves the others.
    regions: VecDeque<Region>,
    /// The index that was found last. Traffic comes in runs, so this mostly spares the search.
    recent: Cell<usize>,
}

impl AddressSpace {
    /// The alignment of a region's logical address.
    pub const ALIGN: u64 = mbcf_proto::layout::REGION_ALIGN;

    /// Places `memory` at the logical address `start`.
    pub fn insert(&mut self, start: u64, memory: Block, rights: Rights) -> Result<(), RegionError> {
        let len = memory.span().len() as u64;
        let end = start.checked_add(len).filter(|end| *end <= IN_PORT);
        let end = end.filter(|_| start != 0 && len != 0 && start.is_multiple_of(Self::ALIGN));
        let end = end.ok_or(RegionError::BadRange)?;
        let index = self.regions.partition_point(|region| region.start < end);
        let below = self.before(index);
        if below.is_some_and(|region| region.start + region.len() > start) {
            return Err(RegionError::Overlap);
        }
        self.regions.insert(
            index,
            Region {
                start,
                memory,
                rights,
                grant: None,
                notifies: false,
            },
        );
        Ok(())
    }

    /// Changes what peers may do to the region at `start`.
    pub fn protect(&mut self, start: u64, rights: Rights) -> Result<(), RegionError> {
        let index = self.index(start)?;
        match &mut self.regions[index] {
            Region {
                grant: Some((_, granted)),
                ..
            } => *granted = rights,
            region => region.rights = rights,
        }
        Ok(())
    }

    /// Gives the rights of the region at `start`, now and later, to one task alone.
    pub fn restrict(&mut self, start: u64, peer: (NodeId, TaskId)) -> Result<(), RegionError> {
        let index = self.index(start)?;
        let region = &mut self.regions[index];
        region.grant = Some((peer, region.any_rights()));
        region.rights = Rights::empty();
        Ok(())
    }

    /// Lets WRITE_N into the region at `start`.
    pub fn notify(&mut self, start: u64) -> Result<(), RegionError> {
        let index = self.index(start)?;
        self.regions[index].notifies = true;
        Ok(())
    }

    /// The one task that the memory at `addr` is exported to, if that is so.
    pub fn peer(&self, addr: u64) -> Option<(NodeId, TaskId)> {
        Some(self.find(addr, 0)?.1.grant?.0)
    }

    /// The start of the region at `addr`, if it has a handler.
    pub(crate) fn notifier(&self, addr: u64) -> Option<u64> {
        let (_, region) = self.find(addr, 0)?;
        region.notifies.then_some(region.start)
    }

    /// Takes out the region at `start`.
    pub fn remove(&mut self, start: u64) -> Result<Block, RegionError> {
        let region = self.regions.remove(self.index(start)?);
        Ok(region.ok_or(RegionError::Unknown)?.memory)
    }

    pub(crate) fn list(&self) -> impl Iterator<Item = RegionFigures> {
        self.regions.iter().map(|region| RegionFigures {
            addr: region.start,
            len: region.len(),
            rights: region.any_rights().bits().into(),
        })
    }

    fn index(&self, start: u64) -> Result<usize, RegionError> {
        let found = self
            .regions
            .binary_search_by_key(&start, |region| region.start);
        found.map_err(|_| RegionError::Unknown)
    }

    #[inline]
    fn before(&self, index: usize) -> Option<&Region> {
        self.regions.get(index.wrapping_sub(1))
    }

    #[inline(always)]
    fn find(&self, addr: u64, len: u64) -> Option<(Span<'_>, &Region)> {
        let recent = self.regions.get(self.recent.get());
        let recent = recent.filter(|region| addr.wrapping_sub(region.start) < region.len());
        let region = recent.or_else(|| self.search(addr))?;
        let offset = usize::try_from(addr - region.start).ok()?;
        let span = (region.memory.span()).get(offset, usize::try_from(len).ok()?)?;
        Some((span, region))
    }

    /// The last region that starts at or below `addr`.
    #[inline(never)]
    fn search(&self, addr: u64) -> Option<&Region> {
        let index = self.regions.partition_point(|region| region.start <= addr);
        self.recent.set(index.wrapping_sub(1));
        self.before(index)
    }

    /// The bytes at `addr` for the task's own use, whatever peers may do to them.
    #[inline]
    pub fn own(&self, addr: u64, len: u64) -> Option<Span<'_>> {
        self.find(addr, len).map(|(span, _)| span)
    }

    /// The bytes at `addr` for a peer that needs `needed`. To a peer, a region in which it has no
    /// rights does not exist. `caller` is asked only about a region for one task, and gives `None`
    /// for a command that no one task answers for.
    #[inline]
    pub(crate) fn exported(
        &self,
        addr: u64,
        len: u64,
        needed: Rights,
        caller: impl FnOnce() -> Option<Caller>,
    ) -> Result<Span<'_>, Fault> {
        let (span, region) = self.find(addr, len).ok_or(Fault::OutOfRange)?;
        if region.rights.contains(needed) {
            return Ok(span);
        }
        let granted = region.grant.filter(|(peer, _)| caller() == Some(*peer));
        match granted.map_or(region.rights, |(_, rights)| rights) {
            rights if rights.contains(needed) => Ok(span),
            rights if rights.is_empty() => Err(Fault::OutOfRange),
            _ => Err(Fault::NoRights),
        }
    }
}
