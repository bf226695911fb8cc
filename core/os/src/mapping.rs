//! Shared mappings of descriptors.

use std::num::NonZeroUsize;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;

use mbcf_shm::Block;
use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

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

/// Maps the first `len` bytes of `fd` for reading and writing.
///
/// # Safety
///
/// Nobody may be able to take those bytes away while they are mapped.
pub(crate) unsafe fn map_shared(fd: BorrowedFd<'_>, len: usize) -> nix::Result<Block> {
    let size = NonZeroUsize::new(len).ok_or(Errno::EINVAL)?;
    let rights = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the kernel picks the address, so no existing mapping is replaced.
    let start = unsafe { mmap(None, size, rights, MapFlags::MAP_SHARED, fd, 0) }?;
    // SAFETY: the bytes stay mapped until `Mapping` is dropped, and backed by the caller's promise.
    Ok(unsafe { Block::from_raw(start.cast(), len, Mapping { start, len }) })
}
