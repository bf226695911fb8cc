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

/// One of a node's Ethernet interfaces, by its place in the order of preference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rail(pub u8);

impl Rail {
    /// The one that is used whenever it works.
    pub const FIRST: Self = Self(0);

    /// The most that a node can have.
    pub const COUNT: usize = 4;
}

/// Where a frame goes, or where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    /// An Ethernet station, and our way to it. `ff:ff:ff:ff:ff:ff` reaches every station.
    Mac([u8; 6], Rail),
    /// A UDP socket.
    Udp(SocketAddr),
    /// Another lane of this node, reached through shared memory.
    Neighbour(u8),
}

impl Address {
    /// Every station on the first interface's segment.
    pub const BROADCAST: Self = Self::broadcast(Rail::FIRST);

    /// Every station on an interface's segment.
    pub const fn broadcast(rail: Rail) -> Self {
        Self::Mac([0xff; 6], rail)
    }

    /// Its MAC address, if it is on Ethernet.
    #[inline]
    pub fn mac(&self) -> Option<[u8; 6]> {
        match self {
            Self::Mac(mac, _) => Some(*mac),
            Self::Udp(_) | Self::Neighbour(_) => None,
        }
    }

    /// The interface that reaches it. Only Ethernet has more than one.
    #[inline]
    pub fn rail(&self) -> Rail {
        match self {
            Self::Mac(_, rail) => *rail,
            Self::Udp(_) | Self::Neighbour(_) => Rail::FIRST,
        }
    }

    /// Whether it is a UDP socket, which anyone anywhere can claim to be.
    #[inline]
    pub fn is_udp(&self) -> bool {
        matches!(self, Self::Udp(_))
    }

    /// Whether it is a lane of this node, so that frames do not cross the network.
    #[inline]
    pub fn is_neighbour(&self) -> bool {
        matches!(self, Self::Neighbour(_))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mac(mac, _) => pnet_base::MacAddr::from(*mac).fmt(out),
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

    /// The source address that [`Wire::send`] fills in, or zeros if the link has none.
    #[inline]
    fn mac(&self, _rail: Rail) -> [u8; 6] {
        [0; 6]
    }
}
