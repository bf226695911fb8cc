//! What an engine asks of whatever carries its frames.

use std::fmt;
use std::net::SocketAddr;

/// The EtherType of every MBCF frame.
pub const ETHER_TYPE: u16 = 0x6666;

/// The bytes before the `length` field: two MAC addresses and the EtherType.
pub const ETHERNET_HEADER: usize = 14;

/// The offset in a frame of the lane it is for: the top byte of the destination task.
pub const LANE_OFFSET: usize = 35;

/// The lanes of one node, the daemon's lane 0 included.
pub const LANES: usize = 64;

/// The largest frame on any link, Ethernet header included.
pub const MAX_FRAME: usize = 16 * 1024;

/// Where a frame goes, or where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    /// An Ethernet station. `ff:ff:ff:ff:ff:ff` reaches every station.
    Mac([u8; 6]),
    /// A UDP socket.
    Udp(SocketAddr),
    /// Another lane of this node, reached through shared memory.
    Neighbour(u8),
}

impl Address {
    /// Every station on the Ethernet segment.
    pub const BROADCAST: Self = Self::Mac([0xff; 6]);
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mac([a, b, c, d, e, f]) => {
                write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
            }
            Self::Udp(socket) => socket.fmt(out),
            Self::Neighbour(lane) => write!(out, "lane {lane} of this node"),
        }
    }
}

/// The sending half of a link.
pub trait Wire {
    /// The most frames that one call to [`Wire::send`] is given.
    const BATCH: usize = 64;

    /// Sends whole frames in order without blocking, filling in their first twelve bytes if the
    /// link has MAC addresses.
    ///
    /// Returns how many it took. It takes fewer only when its queue is full for the moment. A
    /// frame that can never be sent counts as taken: to the transport that is one more loss.
    fn send(&mut self, to: Address, frames: &mut [&mut [u8]]) -> usize;
}
