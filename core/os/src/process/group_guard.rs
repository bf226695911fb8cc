//! Ending a group of processes with this one, even if this one is killed.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use libc::{F_SETFL, F_SETOWN, O_ASYNC, SIGKILL, c_int};
use nix::errno::Errno;

/// From `<fcntl.h>`, where it is the same on every architecture that has 64-bit Rust.
const F_SETSIG: c_int = 10;

/// Has the kernel send SIGKILL to a process group if this process ends before dropping the guard.
///
/// `PR_SET_PDEATHSIG` would reach only our child, and not what that has started. So this holds both ends
/// of a pipe, each set to signal the group when the other is closed.
#[derive(Debug)]
pub struct GroupGuard(PipeReader, PipeWriter);

impl GroupGuard {
    /// Guards the group that the process `leader` leads.
    pub fn new(leader: u32) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        let guard = Self(reader, writer);
        for end in guard.ends() {
            set(end, F_SETOWN, -leader.cast_signed())?;
            set(end, F_SETSIG, SIGKILL)?;
            set(end, F_SETFL, O_ASYNC)?;
        }
        Ok(guard)
    }

    fn ends(&self) -> [BorrowedFd<'_>; 2] {
        [self.0.as_fd(), self.1.as_fd()]
    }
}

impl Drop for GroupGuard {
    fn drop(&mut self) {
        for end in self.ends() {
            // Clearing a flag cannot fail.
            _ = set(end, F_SETFL, 0);
        }
    }
}

fn set(fd: BorrowedFd<'_>, command: c_int, value: c_int) -> io::Result<()> {
    // SAFETY: each of this file's commands takes an integer, and touches no memory.
    Errno::result(unsafe { libc::fcntl(fd.as_raw_fd(), command, value) })?;
    Ok(())
}
