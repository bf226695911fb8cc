//! Who is at the other end of a connection, on the kernel's word.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt};

use super::Connection;
use crate::sys::get_option;

/// The identity that a peer had when it connected, as our namespaces name it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    /// Its process, or 0 if that is outside our PID namespace.
    pub pid: u32,
    /// Its effective user.
    pub uid: u32,
    /// Its effective group.
    pub gid: u32,
    /// Its supplementary groups.
    pub groups: Vec<u32>,
}

impl Connection {
    /// The peer's identity.
    pub fn credentials(&self) -> io::Result<Credentials> {
        let peer = getsockopt(self, sockopt::PeerCredentials)?;
        let (pid, uid, gid) = (peer.pid() as u32, peer.uid(), peer.gid());
        Ok(Credentials {
            pid,
            uid,
            gid,
            groups: self.groups()?,
        })
    }

    /// A descriptor that becomes readable when the peer's process ends.
    ///
    /// The connection cannot tell us that, because a forked child keeps it open. `None` if the
    /// process is gone already or the kernel cannot name it.
    pub fn process(&self) -> Option<OwnedFd> {
        match getsockopt(self, sockopt::PeerPidfd) {
            // Before Linux 6.5 there is only the number, which might have been reused.
            Err(Errno::ENOPROTOOPT) => {
                let pid = getsockopt(self, sockopt::PeerCredentials).ok()?.pid();
                // SAFETY: the call takes no pointer.
                let fd = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) } as RawFd;
                // SAFETY: the descriptor is new, so nothing else owns it.
                (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd) })
            }
            outcome => outcome.ok(),
        }
    }

    fn groups(&self) -> nix::Result<Vec<u32>> {
        let mut groups = vec![0u32; 32];
        loop {
            match get_option(self, libc::SOL_SOCKET, libc::SO_PEERGROUPS, &mut groups[..]) {
                Ok(bytes) => {
                    groups.truncate(bytes / size_of::<u32>());
                    return Ok(groups);
                }
                Err(Errno::ERANGE) => groups.resize(groups.len() * 4, 0),
                Err(Errno::ENOPROTOOPT) => return Ok(Vec::new()),
                Err(errno) => return Err(errno),
            }
        }
    }
}
