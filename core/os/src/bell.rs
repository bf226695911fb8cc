//! Waking a thread that sleeps on descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd::{read, write};

use crate::descriptor::above_standard;

/// An eventfd: readable from [`Bell::ring`] until [`Bell::clear`].
///
/// Whoever shares a bell can make it blocking. So neither ring nor clear one that an untrusted
/// process holds: watch it with [`crate::poll::Poller::add_edge`], which reports every ring.
#[derive(Debug)]
pub struct Bell(OwnedFd);

impl Bell {
    /// A silent bell.
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self(above_standard(event.into())?))
    }

    /// Makes the bell readable.
    pub fn ring(&self) {
        // This fails only when the counter is full, and then the bell is readable already.
        let _ = write(&self.0, &1u64.to_ne_bytes());
    }

    /// Silences the bell.
    pub fn clear(&self) {
        // This fails only when the bell is silent already.
        let _ = read(&self.0, &mut [0; 8]);
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<OwnedFd> for Bell {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}
