//! Shared memory that another process of the same user opens by itself, through `/proc`.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

use mbcf_shm::Block;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::memory;
use crate::process::random_u64;

/// Where the memory is to be found.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Locator {
    pid: u32,
    fd: u32,
    /// Part of its name. In another namespace the two numbers may lead to anything.
    nonce: u64,
}

/// The memory can be opened for as long as this lives.
#[derive(Debug)]
pub struct Published {
    /// What to tell the other process.
    pub locator: Locator,
    _fd: OwnedFd,
}

fn name(nonce: u64) -> String {
    format!("mbcf-published-{nonce:016x}")
}

/// Makes `len` zeroed bytes, which are left out of core files.
pub fn publish(len: usize) -> io::Result<(Block, Published)> {
    let nonce = random_u64();
    let (_, fd) = memory::create(&name(nonce), len)?;
    let block = memory::map(fd.as_fd(), len).map_err(io::Error::other)?;
    let locator = Locator {
        pid: std::process::id(),
        fd: fd.as_raw_fd().cast_unsigned(),
        nonce,
    };
    Ok((block, Published { locator, _fd: fd }))
}

/// Maps `len` bytes that were published. The locator is not trusted, and opens no other file.
pub fn open(Locator { pid, fd, nonce }: Locator, len: usize) -> io::Result<Block> {
    let mut options = File::options();
    let options = options.read(true).custom_flags(libc::O_PATH);
    let found = options.open(format!("/proc/{pid}/fd/{fd}"))?;
    let path = format!("/proc/self/fd/{}", found.as_raw_fd());
    if fs::read_link(&path)?.as_os_str() != &*format!("/memfd:{} (deleted)", name(nonce)) {
        return Err(io::ErrorKind::NotFound.into());
    }
    let file = File::options().read(true).write(true).open(path)?;
    memory::map(file.as_fd(), len).map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_locator_opens_it_and_only_while_it_is_published() {
        let (block, published) = publish(4096).unwrap();
        let (locator, other) = (published.locator, publish(4096).unwrap().1);
        block.span().write(&b"shared"[..]);
        let opened = open(locator, 4096).unwrap();
        assert_eq!(opened.span().source().to_vec()[..6], *b"shared");
        let fd = other.locator.fd;
        assert!(open(Locator { fd, ..locator }, 4096).is_err());
        assert!(open(locator, 8192).is_err());
        drop(published);
        assert!(open(locator, 4096).is_err());
    }
}
