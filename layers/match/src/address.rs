//! The name of an endpoint.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use mbcf_user::{Handle, NodeId};

/// The version of an endpoint's records. Endpoints of different versions refuse each other.
pub(crate) const VERSION: u8 = 1;

/// Where an endpoint is: the handle of its FIFO, which prints and parses as any other. It holds
/// the task's key, so share it as you would a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(Handle);

impl Address {
    /// The length of [`Address::to_bytes`].
    pub const BYTES: usize = Handle::BYTES;

    /// The version of the endpoint's records stands where a handle has its size.
    #[inline]
    pub(crate) fn new(fifo: Handle, version: u8) -> Self {
        let (node, task, key) = (fifo.node(), fifo.task(), fifo.key());
        Self(Handle::new(node, task, key, fifo.addr(), version.into()))
    }

    /// Whether the endpoint's task has a direct lane.
    pub(crate) fn is_direct(self) -> bool {
        self.0.task().lane().0 != 0
    }

    #[inline]
    pub(crate) fn version(self) -> u64 {
        self.0.size()
    }

    /// Whether this library can talk to the endpoint. If not, every operation on it fails with
    /// [`Error::Version`](crate::Error::Version).
    pub fn is_compatible(self) -> bool {
        self.version() == u64::from(VERSION)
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
        Self(Handle::from_bytes(bytes))
    }

    #[inline]
    pub(crate) fn fifo(self) -> Handle {
        self.memory(self.0.addr())
    }

    /// Other memory of the same task.
    #[inline]
    pub(crate) fn memory(self, addr: u64) -> Handle {
        Handle::new(self.0.node(), self.0.task(), self.0.key(), addr, 0)
    }
}

/// Every message looks its peer up, and two words are enough to tell peers apart.
impl Hash for Address {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(u64::from(self.0.node().0) << 32 | u64::from(self.0.task().0));
        state.write_u64(self.0.addr());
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
        text.parse().map(Self)
    }
}
