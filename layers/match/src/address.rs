//! The name of an endpoint.

use std::fmt;
use std::str::FromStr;

use mbcf_user::{Handle, NodeId};

/// Where an endpoint is: the handle of its FIFO, which prints and parses as any other. It holds
/// the task's key, so share it as you would a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address(Handle);

impl Address {
    /// The length of [`Address::to_bytes`].
    pub const BYTES: usize = Handle::BYTES;

    /// Records do not carry the FIFO's size, so it is no part of the name.
    #[inline]
    pub(crate) fn of(fifo: Handle) -> Self {
        Self(Self(fifo).memory(fifo.addr()))
    }

    /// The node that the endpoint is on.
    pub fn node(self) -> NodeId {
        self.0.node()
    }

    /// The address as bytes.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        self.0.to_bytes()
    }

    /// The inverse of [`Address::to_bytes`].
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        Self::of(Handle::from_bytes(bytes))
    }

    #[inline]
    pub(crate) fn fifo(self) -> Handle {
        self.0
    }

    /// Other memory of the same task.
    #[inline]
    pub(crate) fn memory(self, addr: u64) -> Handle {
        Handle::new(self.0.node(), self.0.task(), self.0.key(), addr, 0)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Address {
    type Err = mbcf_user::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self::of)
    }
}
