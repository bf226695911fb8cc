//! Shared mappings of descriptors.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;

use mbcf_shm::Block;
use nix::errno::Errno;
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, munmap};
use nix::unistd::{SysconfVar, sysconf};

/// Unmaps its range when the last clone of a [`Block`] goes.
struct Mapping {
    start: NonNull<libc::c_void>,
    len: usize,
}

// SAFETY: the pointer is used only to unmap, which any thread may do.
unsafe impl Send for Mapping {}
// SAFETY: a shared reference offers nothing.
unsafe impl Sync for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and the last block that pointed into it is gone.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}

/// Whether a mapping goes into the process's core file.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dump {
    AsUsual,
    /// It holds what is not this process's. A dump would also give memory to each hole in it.
    Never,
}

/// Maps these bytes of `fd` for reading and writing.
///
/// # Safety
///
/// Nobody may be able to take them away while they are mapped.
pub(crate) unsafe fn map_range(
    fd: BorrowedFd<'_>,
    range: Range<usize>,
    dump: Dump,
) -> nix::Result<Block> {
    let page = sysconf(SysconfVar::PAGE_SIZE)?.ok_or(Errno::EINVAL)? as usize;
    let lead = range.start % page;
    let (offset, len) = (range.start - lead, lead + range.len());
    let size = NonZeroUsize::new(len).ok_or(Errno::EINVAL)?;
    let rights = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the kernel picks the address, so no existing mapping is replaced.
    let start = unsafe { mmap(None, size, rights, MapFlags::MAP_SHARED, fd, offset as _) }?;
    let mapping = Mapping { start, len };
    if dump == Dump::Never {
        // SAFETY: the range is ours, and the advice does not change what it holds.
        unsafe { madvise(start, len, MmapAdvise::MADV_DONTDUMP) }?;
    }
    // SAFETY: the bytes stay mapped until `Mapping` is dropped, and backed by the caller's promise.
    Ok(unsafe { Block::from_raw(start.cast().add(lead), range.len(), mapping) })
}
