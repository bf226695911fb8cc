//! The daemon's listening socket.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use nix::errno::Errno;
use nix::sys::socket::{Backlog, SockFlag, UnixAddr, accept4, bind, listen};

use super::claim::Claim;
use super::{BindError, Connection};

/// A socket that any user may connect to. Dropping it removes its files.
#[derive(Debug)]
pub struct Listener {
    socket: OwnedFd,
    /// A descriptor to give up when there is no other left to accept a connection with.
    spare: Mutex<Option<OwnedFd>>,
    _claim: Claim,
}

impl Listener {
    /// Listens at `path`, creating its directory and replacing a dead daemon's socket.
    pub fn bind(path: impl AsRef<Path>) -> Result<Self, BindError> {
        let path = path.as_ref();
        let claim = Claim::take(path)?;
        Self::listen(path, claim).map_err(|error| BindError::Io(path.into(), error))
    }

    fn listen(path: &Path, claim: Claim) -> io::Result<Self> {
        let socket = super::open(SockFlag::SOCK_NONBLOCK)?;
        bind(socket.as_raw_fd(), &UnixAddr::new(path)?)?;
        fs::set_permissions(path, Permissions::from_mode(0o666))?;
        listen(&socket, Backlog::MAXCONN)?;
        let spare = Mutex::new(Some(super::open(SockFlag::empty())?));
        Ok(Self {
            socket,
            spare,
            _claim: claim,
        })
    }

    /// The next connection, or `None` if none waits. Never blocks.
    ///
    /// With no descriptor left it hangs up on one caller and returns the error. Left in the
    /// queue, that caller would keep the listener readable and the daemon spinning.
    pub fn accept(&self) -> io::Result<Option<Connection>> {
        let mut spare = self.spare.lock().unwrap_or_else(PoisonError::into_inner);
        let accepted = match self.next() {
            Err(full @ (Errno::EMFILE | Errno::ENFILE)) => {
                *spare = None;
                self.next()
                    .and_then(|refused| refused.map_or(Ok(None), |_| Err(full)))
            }
            other => other,
        };
        if spare.is_none() {
            *spare = super::open(SockFlag::empty()).ok();
        }
        Ok(accepted?)
    }

    fn next(&self) -> nix::Result<Option<Connection>> {
        match accept4(self.socket.as_raw_fd(), SockFlag::SOCK_CLOEXEC) {
            // SAFETY: the descriptor is new, so nothing else owns it.
            Ok(fd) => Ok(Some(unsafe { OwnedFd::from_raw_fd(fd) }.into())),
            Err(Errno::EAGAIN | Errno::ECONNABORTED | Errno::EINTR) => Ok(None),
            Err(errno) => Err(errno),
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
