//! Sockets whose other end would like to make us wait.
//!
//! Closing a descriptor can block: a TCP socket may linger, and a FUSE file asks its server. That
//! holds too for those that the kernel closes for us, because they were queued on a socket that we
//! close, or came with a message that we read without room for them.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use libc::{BPF_ABS, BPF_JEQ, BPF_K, BPF_LD, BPF_RET, BPF_W, SOL_SOCKET, c_int};
use nix::errno::Errno;
use nix::sys::socket::{self, Shutdown, UnixAddr};

use super::{Connection, rights};
use crate::bpf::{branch, install, step};
use crate::sys::{empty_message, set_int};

const SO_PASSRIGHTS: c_int = 83;

/// Says whether descriptors may be sent to a socket, or to those that a listener will accept.
/// Before Linux 6.16 they always may.
pub fn take_descriptors(socket: impl AsFd, take: bool) {
    let _ = set_int(socket, SOL_SOCKET, SO_PASSRIGHTS, take.into());
}

/// A datagram socket with an abstract name, which anyone can look up. Only messages that start
/// with `password`, in network order, reach it.
pub fn bind_with_password(name: &[u8], password: u32) -> io::Result<UnixDatagram> {
    let socket = UnixDatagram::unbound()?;
    let program = [
        step(BPF_LD | BPF_W | BPF_ABS, 0),
        branch(BPF_JEQ, password, 0, 1),
        step(BPF_RET | BPF_K, u32::MAX),
        step(BPF_RET | BPF_K, 0),
    ];
    install(&socket, SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)?;
    socket::bind(socket.as_raw_fd(), &UnixAddr::new_abstract(name)?)?;
    Ok(socket)
}

impl Connection {
    /// Two ends, of which the first only sends.
    pub fn one_way_pair() -> io::Result<(Self, Self)> {
        let (sender, receiver) = Self::pair()?;
        socket::shutdown(sender.as_fd().as_raw_fd(), Shutdown::Read)?;
        Ok((sender, receiver))
    }

    /// Whether the other end is open and has yet to read something that we sent.
    pub fn has_unread(&self) -> bool {
        let mut bytes: c_int = 0;
        // SAFETY: the kernel writes one `int`.
        unsafe { libc::ioctl(self.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes > 0
    }

    /// Hangs up, and drops the messages that wait, up to the first with descriptors. Returns
    /// whether that was all, so that closing cannot block.
    pub fn drain(&self) -> bool {
        self.shutdown();
        // Credentials come with every message, and so tell an empty one from the end.
        if set_int(self, SOL_SOCKET, libc::SO_PASSCRED, 1).is_err() {
            return false;
        }
        loop {
            match self.next_control(libc::MSG_PEEK) {
                Ok((_, flags)) if flags & libc::MSG_CTRUNC != 0 => return false,
                Ok((0, _)) => return true,
                Ok(_) => _ = self.next_control(0),
                Err(Errno::ECONNRESET) => {}
                Err(_) => return false,
            }
        }
    }

    /// Receives with room for credentials alone. Returns the bytes of those, and the flags.
    fn next_control(&self, flags: c_int) -> nix::Result<(usize, c_int)> {
        #[repr(C)]
        struct Control(libc::cmsghdr, libc::ucred);
        let mut control = std::mem::MaybeUninit::<Control>::uninit();
        let mut message = empty_message();
        message.msg_control = control.as_mut_ptr().cast();
        message.msg_controllen = size_of::<Control>() as _;
        let (fd, flags) = (self.as_fd().as_raw_fd(), flags | libc::MSG_DONTWAIT);
        // SAFETY: the header points only to `control`, and gives its true size.
        Errno::result(unsafe { libc::recvmsg(fd, &mut message, flags) })?;
        Ok((message.msg_controllen as _, message.msg_flags))
    }

    /// As [`Connection::receive`], but it closes nothing: whatever came is added to `fds`.
    pub fn receive_untrusted(
        &self,
        buffer: &mut [u8],
        fds: &mut Vec<OwnedFd>,
    ) -> io::Result<usize> {
        let (len, flags) = match rights::receive(self.as_fd(), buffer, fds) {
            // Reported once if the peer left our messages unread. Its last words come after.
            Err(Errno::ECONNRESET) => rights::receive(self.as_fd(), buffer, fds),
            other => other,
        }?;
        let reason = if flags & libc::MSG_TRUNC != 0 {
            "a message was too long: check that both ends are the same version"
        } else if flags & libc::MSG_CTRUNC != 0 {
            "a message had more descriptors than can be opened: raise `ulimit -n`"
        } else {
            return Ok(len);
        };
        Err(io::Error::new(io::ErrorKind::InvalidData, reason))
    }
}
