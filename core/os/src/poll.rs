//! Waiting for descriptors to become ready.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;
use std::{array, io};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::descriptor::above_standard;
use crate::sys::timespec;

/// The most descriptors that [`wait`] takes.
const MAX_WAITED: usize = 8;

/// The most tokens from one call to [`Poller::wait`]. The rest come with the next.
const MAX_READY: usize = 32;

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

/// Any number of descriptors, watched as one that is readable when any has something to report.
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
        self.watch(fd, EpollFlags::EPOLLIN, token)
    }

    /// Reports `token` once each time something arrives on `fd`, whether or not it is read.
    pub fn add_edge(&self, fd: impl AsFd, token: u64) -> io::Result<()> {
        self.watch(fd, EpollFlags::EPOLLIN | EpollFlags::EPOLLET, token)
    }

    /// Reports `token` once `fd` has room, and again whenever it has after a write that fell short.
    pub fn add_writer(&self, fd: impl AsFd, token: u64) -> io::Result<()> {
        self.watch(fd, EpollFlags::EPOLLOUT | EpollFlags::EPOLLET, token)
    }

    fn watch(&self, fd: impl AsFd, flags: EpollFlags, token: u64) -> io::Result<()> {
        let event = EpollEvent::new(flags | EpollFlags::EPOLLRDHUP, token);
        Ok(self.0.add(fd, event)?)
    }

    /// Stops watching `fd`, if it was watched.
    ///
    /// Closing is not enough: the kernel goes on reporting while any process holds a copy.
    pub fn remove(&self, fd: impl AsFd) {
        let _ = self.0.delete(fd);
    }

    /// Waits up to `timeout`, in whole milliseconds. Gives the token of every descriptor that has
    /// something to report, and whether its connection has ended.
    #[inline]
    pub fn wait(&self, timeout: Duration) -> impl Iterator<Item = (u64, bool)> + use<> {
        let mut events = [EpollEvent::empty(); MAX_READY];
        let timeout = EpollTimeout::try_from(timeout).unwrap_or(EpollTimeout::NONE);
        let count = self.0.wait(&mut events, timeout).unwrap_or(0);
        let ends = EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLHUP | EpollFlags::EPOLLERR;
        (events.into_iter().take(count)).map(move |it| (it.data(), it.events().intersects(ends)))
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}
