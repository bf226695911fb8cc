//! How one lane wakes another.
//!
//! A doorbell is a datagram socket with a random abstract name. The daemon makes them all, so
//! they share its network namespace, and any lane can ring any other without holding a
//! descriptor for it. Any user can list such names, so half of a doorbell's number is a password.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use mbcf_os::socket::bind_with_password;

/// A descriptor that is readable from when it is rung until it is cleared.
#[derive(Debug)]
pub struct Doorbell(UnixDatagram);

impl Doorbell {
    /// A new doorbell, and the number by which it is rung.
    pub fn new() -> io::Result<(Self, u64)> {
        let number = mbcf_os::process::random_u64();
        let socket = bind_with_password(&name(number), number as u32)?;
        socket.set_nonblocking(true)?;
        Ok((Self(socket), number))
    }

    /// Another handle on the same doorbell.
    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    /// Rings the doorbell with this number. It fails only if that one is ringing or gone.
    pub fn ring(&self, number: u64) {
        let password = (number as u32).to_be_bytes();
        let address = SocketAddr::from_abstract_name(name(number));
        _ = address.and_then(|address| self.0.send_to_addr(&password, &address));
    }

    /// Silences it. The bound keeps a lane that rings without pause from holding us here.
    pub fn clear(&self) {
        _ = (0..64).try_for_each(|_| self.0.recv(&mut [0]).map(drop));
    }
}

fn name(number: u64) -> [u8; 9] {
    let mut name = *b"mbcf-....";
    name[5..].copy_from_slice(&number.to_le_bytes()[4..]);
    name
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_number_rings_it() {
        let (doorbell, number) = Doorbell::new().unwrap();
        let rings = |number| {
            doorbell.ring(number);
            doorbell.0.recv(&mut [0]).is_ok()
        };
        assert!(!rings(number ^ 1) && rings(number));
    }
}
