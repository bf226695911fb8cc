//! One end of a connection.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, MsgFlags, Shutdown, SockFlag, SockType, UnixAddr, sockopt,
};
use nix::sys::time::{TimeVal, TimeValLike};

use super::{MAX_DESCRIPTORS, MAX_PATH};
use crate::descriptor::above_standard;

/// Carries whole messages in order, each with up to [`MAX_DESCRIPTORS`] descriptors.
#[derive(Debug)]
pub struct Connection(OwnedFd);

impl Connection {
    /// Connects to a [`super::Listener`], waiting at most `timeout` for room in its queue.
    pub fn connect(path: impl AsRef<Path>, timeout: Duration) -> io::Result<Self> {
        let address = UnixAddr::new(path.as_ref()).map_err(|_| {
            let reason = format!("a socket path holds at most {MAX_PATH} bytes, and no NUL");
            io::Error::new(ErrorKind::InvalidInput, reason)
        })?;
        let fd = super::open(SockFlag::empty())?;
        let start = Instant::now();
        loop {
            // A timeout of zero would mean none at all.
            let left = timeout.saturating_sub(start.elapsed()).as_micros();
            let left = TimeVal::microseconds(left.clamp(1, 1 << 50) as i64);
            socket::setsockopt(&fd, sockopt::SendTimeout, &left)?;
            match socket::connect(fd.as_raw_fd(), &address) {
                Ok(()) => return Ok(Self(fd)),
                Err(Errno::EINTR) if start.elapsed() < timeout => {}
                Err(Errno::EINTR | Errno::EAGAIN) => return Err(ErrorKind::TimedOut.into()),
                Err(errno) => return Err(errno.into()),
            }
        }
    }

    /// Two ends joined to each other.
    pub fn pair() -> io::Result<(Self, Self)> {
        let (family, flags) = (AddressFamily::Unix, SockFlag::SOCK_CLOEXEC);
        let (one, other) = socket::socketpair(family, SockType::SeqPacket, None, flags)?;
        Ok((Self(above_standard(one)?), Self(above_standard(other)?)))
    }

    /// Sends a message whole or not at all. Never blocks, and never raises SIGPIPE.
    ///
    /// An empty message is refused, because it would read as the end of the connection.
    pub fn send(&self, message: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        if message.is_empty() || fds.len() > MAX_DESCRIPTORS {
            let reason = "a message needs at least one byte, and at most MAX_DESCRIPTORS";
            return Err(io::Error::new(ErrorKind::InvalidInput, reason));
        }
        let fds: Vec<_> = fds.iter().map(AsRawFd::as_raw_fd).collect();
        let rights = (!fds.is_empty()).then_some(ControlMessage::ScmRights(&fds));
        let data = [IoSlice::new(message)];
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        socket::sendmsg::<()>(self.0.as_raw_fd(), &data, rights.as_slice(), flags, None)?;
        Ok(())
    }

    /// Receives a message, appends its descriptors to `fds`, and returns its length.
    ///
    /// Never blocks: the error is `WouldBlock` if nothing waits. Returns 0 once the other end
    /// has closed. A message that does not fit is `InvalidData`, and its descriptors are closed.
    pub fn receive(&self, buffer: &mut [u8], fds: &mut Vec<OwnedFd>) -> io::Result<usize> {
        let before = fds.len();
        let outcome = self.receive_untrusted(buffer, fds);
        if matches!(outcome, Ok(0) | Err(_)) {
            fds.truncate(before);
        }
        outcome
    }

    /// Ends the connection for both sides, even if a forked child holds a copy of it.
    pub fn shutdown(&self) {
        let _ = socket::shutdown(self.0.as_raw_fd(), Shutdown::Both);
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<OwnedFd> for Connection {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

impl From<Connection> for OwnedFd {
    fn from(connection: Connection) -> Self {
        connection.0
    }
}
