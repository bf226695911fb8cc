//! Waiting for descriptors to become readable.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;
use std::{array, io};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::descriptor::above_standard;
use crate::sys::timespec;

/// The most descriptors that [`wait`] takes.
const MAX_WAITED: usize = 8;

/// The most tokens from one call to [`Poller::ready`]. The rest come with the next.
const MAX_READY: usize = 64;

/// Sleeps until one of `fds` is readable or hung up, and sets bit `i` for each such `fds[i]`.
///
/// Returns 0 after the timeout or a signal.
///
/// # Panics
///
/// If there are more than 8 descriptors.
pub fn wait(fds: &[BorrowedFd<'_>], timeout: Option<Duration>) -> u32 {
    assert!(
        fds.len() <= MAX_WAITED,
        "too many descriptors: use a Poller"
    );
    let timeout = timeout.map(timespec);
    let Some(&filler) = fds.first() else {
        let _ = ppoll(&mut [], timeout, None);
        return 0;
    };
    let mut entries: [_; MAX_WAITED] =
        array::from_fn(|i| PollFd::new(*fds.get(i).unwrap_or(&filler), PollFlags::POLLIN));
    let entries = &mut entries[..fds.len()];
    if ppoll(entries, timeout, None).is_err() {
        return 0;
    }
    let bit = |(i, entry): (usize, &PollFd<'_>)| u32::from(entry.any().unwrap_or(true)) << i;
    entries.iter().enumerate().map(bit).sum()
}

/// Any number of descriptors, watched as one that is readable when any of them is.
#[derive(Debug)]
pub struct Poller(Epoll);

impl Poller {
    /// An empty set.
    pub fn new() -> io::Result<Self> {
        let Epoll(fd) = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        Ok(Self(Epoll(above_standard(fd)?)))
    }

    /// Reports `token` for as long as `fd` is readable or hung up.
    pub fn add(&self, fd: impl AsFd, token: u64) -> io::Result<()> {
        Ok(self
            .0
            .add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token))?)
    }

    /// Reports `token` once each time something arrives on `fd`, whether or not it is read.
    pub fn add_edge(&self, fd: impl AsFd, token: u64) -> io::Result<()> {
        let flags = EpollFlags::EPOLLIN | EpollFlags::EPOLLET;
        Ok(self.0.add(fd, EpollEvent::new(flags, token))?)
    }

    /// Stops watching `fd`, if it was watched.
    ///
    /// Closing is not enough: the kernel goes on reporting while any process holds a copy.
    pub fn remove(&self, fd: impl AsFd) {
        let _ = self.0.delete(fd);
    }

    /// Replaces the contents of `out` with the tokens that are ready now. Never blocks.
    pub fn ready(&mut self, out: &mut Vec<u64>) {
        let mut events = [EpollEvent::empty(); MAX_READY];
        let count = self.0.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        out.clear();
        out.extend(events[..count].iter().map(EpollEvent::data));
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}
