//! Memory shared between processes: sealed memfds.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use mbcf_shm::Block;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::fstat;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::unistd::ftruncate;

use crate::descriptor::above_standard;
use crate::mapping::{Dump, map_range};
use crate::process::{check_file_size, limit_cure};

/// Why another process's memory was refused.
#[derive(Debug, thiserror::Error)]
pub enum MapError {
    /// Its owner could shrink it under the mapping.
    #[error("the memory could shrink: pass a memfd sealed with F_SEAL_SHRINK")]
    Unsealed,
    /// Touching a hole in it would raise SIGBUS whenever the pool of huge pages is empty.
    #[error("the memory is made of huge pages: create the memfd without MFD_HUGETLB")]
    HugePages,
    /// It is shorter than its owner said.
    #[error("the memory holds {actual} bytes, not {wanted}: size the memfd before sealing it")]
    TooShort {
        /// The bytes asked for.
        wanted: usize,
        /// The size of the memfd.
        actual: u64,
    },
    /// It is open only for reading, or sealed against writing.
    #[error("the memory is read-only: pass a read-write memfd with no write seal")]
    NotWritable,
    /// The kernel refused.
    #[error("cannot map the memory ({0}); {cure}", cure = limit_cure(.0))]
    Io(#[from] io::Error),
}

impl From<Errno> for MapError {
    fn from(errno: Errno) -> Self {
        Self::Io(errno.into())
    }
}

/// Makes `len` zeroed bytes, and the descriptor by which another process can [`map`] them.
///
/// Pages take up memory only once touched. `name` appears in `/proc/PID/maps`.
pub fn create(name: &str, len: usize) -> io::Result<(Block, OwnedFd)> {
    let Some(size) = libc::off_t::try_from(len).ok().filter(|&size| size > 0) else {
        let reason = format!("shared memory cannot be {len} bytes long");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, reason));
    };
    let fd = memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?;
    let fd = above_standard(fd)?;
    check_file_size(len as u64)?;
    ftruncate(&fd, size)?;
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
    fcntl(&fd, FcntlArg::F_ADD_SEALS(seals))?;
    // SAFETY: the file is `len` bytes long and sealed against shrinking.
    let block = unsafe { map_range(fd.as_fd(), 0..len, Dump::AsUsual) }?;
    Ok((block, fd))
}

/// Makes `len` zeroed bytes that no other process gets, and that are left out of core files.
pub fn undumped(name: &str, len: usize) -> io::Result<Block> {
    let (_, fd) = create(name, len)?;
    // SAFETY: the file is `len` bytes long and sealed against shrinking.
    Ok(unsafe { map_range(fd.as_fd(), 0..len, Dump::Never) }?)
}

/// Maps the first `len` bytes of a descriptor from a process that is not trusted.
///
/// They are left out of this process's core file.
pub fn map(fd: BorrowedFd<'_>, len: usize) -> Result<Block, MapError> {
    map_part(fd, 0..len)
}

/// As [`map`], for any range of bytes.
pub fn map_part(fd: BorrowedFd<'_>, range: Range<usize>) -> Result<Block, MapError> {
    let len = range.end;
    // The seals come first. Only memory files have any, so nothing below can wait on a FUSE
    // server, and a size read after the seal cannot fall.
    let seals = fcntl(fd, FcntlArg::F_GET_SEALS).map_err(|_| MapError::Unsealed)?;
    if seals & libc::F_SEAL_SHRINK == 0 {
        return Err(MapError::Unsealed);
    }
    if fstatfs(fd)?.filesystem_type() != TMPFS_MAGIC {
        return Err(MapError::HugePages);
    }
    let actual = u64::try_from(fstat(fd)?.st_size).unwrap_or(0);
    if actual < len as u64 {
        return Err(MapError::TooShort {
            wanted: len,
            actual,
        });
    }
    // SAFETY: the file holds `len` bytes of ordinary pages and is sealed against shrinking.
    unsafe { map_range(fd, range, Dump::Never) }.map_err(|errno| match errno {
        Errno::EACCES | Errno::EPERM => MapError::NotWritable,
        other => other.into(),
    })
}
