//! Keeping our descriptors clear of standard input, output and error.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::fcntl::{FcntlArg, fcntl};

/// Moves a new descriptor above 2. A program that has closed one of its standard streams may
/// still write to that number, or reopen it, and would do so to ours.
pub(crate) fn above_standard(fd: OwnedFd) -> nix::Result<OwnedFd> {
    const FIRST_FREE: i32 = libc::STDERR_FILENO + 1;
    if fd.as_raw_fd() >= FIRST_FREE {
        return Ok(fd);
    }
    let moved = fcntl(&fd, FcntlArg::F_DUPFD_CLOEXEC(FIRST_FREE))?;
    // SAFETY: the kernel has just opened it for us.
    Ok(unsafe { OwnedFd::from_raw_fd(moved) })
}
