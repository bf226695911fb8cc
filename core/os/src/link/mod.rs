//! Frames to and from other nodes, on raw Ethernet or in UDP datagrams.
//!
//! The daemon makes a [`Hub`], which comes with the [`Link`] of lane 0. For each direct lane the
//! hub opens a socket, and the task that is handed it makes its own link with [`Link::adopt`].

pub mod buffers;
mod error;
mod ethernet;
mod hub;
mod inbox;
pub mod interface;
mod master;
mod outbox;
mod settings;
pub mod splice;
pub mod tcp;
mod udp;
mod watcher;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use mbcf_proto::link::{Address, Rail, Wire};

pub use error::LinkError;
pub use ethernet::EthernetLink;
pub use hub::Hub;
pub use settings::{Kind, LaneLink, Settings};
pub use udp::UdpLink;

/// One lane's end of the network. Its descriptor is readable while frames wait.
#[derive(Debug)]
pub enum Link {
    /// Raw frames on one interface or several.
    Ethernet(EthernetLink),
    /// One frame in each datagram.
    Udp(UdpLink),
}

macro_rules! either {
    ($self:ident, $link:ident => $body:expr) => {
        match $self {
            Self::Ethernet($link) => $body,
            Self::Udp($link) => $body,
        }
    };
}

impl Link {
    /// Takes over a socket from [`Hub::open_lane`]. Needs no privilege, in any namespace.
    ///
    /// Drop the link before the hub closes its lane: the socket may go to another task next.
    pub fn adopt(socket: OwnedFd, settings: Settings) -> io::Result<Self> {
        match settings.kind() {
            Some(Kind::Ethernet) => EthernetLink::adopt(socket, settings).map(Self::Ethernet),
            Some(Kind::Udp) => UdpLink::adopt(socket, settings).map(Self::Udp),
            None => Err(Settings::invalid()),
        }
    }

    /// Gives waiting frames to `each`, in order and with their senders, and returns how many.
    ///
    /// Never blocks. It stops at `limit`, except to finish datagrams that the kernel coalesced.
    #[inline]
    pub fn receive(&mut self, limit: usize, each: impl FnMut(Address, &[u8])) -> usize {
        either!(self, link => link.receive(limit, each))
    }

    /// Applies settings from [`Hub::refresh`].
    pub fn update(&mut self, settings: Settings) {
        either!(self, link => link.update(settings));
    }

    /// The largest frame that the interface takes, Ethernet header included.
    pub fn max_frame(&self) -> usize {
        either!(self, link => link.max_frame())
    }

    /// How many frames of the largest size can wait to be received.
    pub fn capacity(&self) -> usize {
        either!(self, link => link.capacity())
    }

    /// The UDP port, or 0 on Ethernet.
    pub fn port(&self) -> u16 {
        match self {
            Self::Ethernet(_) => 0,
            Self::Udp(link) => link.port(),
        }
    }

    /// How many frames [`Wire::send`] took but could not send.
    pub fn send_errors(&self) -> u64 {
        either!(self, link => link.send_errors())
    }

    /// Does without UDP segmentation and coalescing, as on a kernel that lacks them.
    ///
    /// Call it before traffic starts. It does nothing on Ethernet.
    pub fn disable_offload(&mut self) {
        if let Self::Udp(link) = self {
            link.disable_offload();
        }
    }
}

impl Wire for Link {
    #[inline]
    fn send(&mut self, to: Address, frames: &mut [&mut [u8]]) -> usize {
        either!(self, link => link.send(to, frames))
    }

    #[inline]
    fn mac(&self, rail: Rail) -> [u8; 6] {
        match self {
            Self::Ethernet(link) => link.mac(rail),
            Self::Udp(_) => [0; 6],
        }
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        either!(self, link => link.as_fd())
    }
}
