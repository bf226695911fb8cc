//! How one lane wakes another.
//!
//! A doorbell is a datagram socket with a random abstract name. The daemon makes them all, so
//! they share its network namespace, and any lane can ring any other without holding a
//! descriptor for it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// A descriptor that is readable from when it is rung until it is cleared.
#[derive(Debug)]
pub struct Doorbell(UnixDatagram);

impl Doorbell {
    /// A new doorbell, and the number by which it is rung.
    pub fn new() -> io::Result<(Self, u64)> {
        let number = mbcf_os::process::random_u64();
        let socket = UnixDatagram::bind_addr(&address(number)?)?;
        socket.set_nonblocking(true)?;
        Ok((Self(socket), number))
    }

    /// Another handle on the same doorbell.
    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    /// Rings the doorbell with this number. It fails only if that one is ringing or gone.
    pub fn ring(&self, number: u64) {
        _ = address(number).and_then(|address| self.0.send_to_addr(&[0], &address));
    }

    /// Silences it. The bound keeps a stranger who rings without pause from holding us here.
    pub fn clear(&self) {
        _ = (0..64).try_for_each(|_| self.0.recv(&mut [0]).map(drop));
    }
}

fn address(number: u64) -> io::Result<SocketAddr> {
    let mut name = *b"mbcf-........";
    name[5..].copy_from_slice(&number.to_le_bytes());
    SocketAddr::from_abstract_name(name)
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<OwnedFd> for Doorbell {
    fn from(fd: OwnedFd) -> Self {
        Self(fd.into())
    }
}
