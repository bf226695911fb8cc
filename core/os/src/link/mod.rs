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
use ethernet::Ethernet;
pub use hub::Hub;
pub use settings::{Kind, LaneLink, Settings};
use udp::Udp;

/// One lane's end of the network. Its descriptor is readable while frames wait.
#[derive(Debug)]
pub struct Link {
    socket: OwnedFd,
    medium: Medium,
    max_frame: usize,
    send_errors: u64,
}

#[derive(Debug)]
enum Medium {
    Ethernet(Ethernet),
    Udp(Udp),
}

impl Link {
    /// Takes over a socket from [`Hub::open_lane`]. Needs no privilege, in any namespace.
    ///
    /// Drop the link before the hub closes its lane: the socket may go to another task next.
    pub fn adopt(socket: OwnedFd, settings: Settings) -> io::Result<Self> {
        let medium = match settings.kind().ok_or_else(Settings::invalid)? {
            Kind::Ethernet => Medium::Ethernet(Ethernet::new(socket.as_fd(), settings)?),
            Kind::Udp => Medium::Udp(Udp::new(socket.as_fd())?),
        };
        Ok(Self {
            socket,
            medium,
            max_frame: settings.max_frame(),
            send_errors: 0,
        })
    }

    /// Gives waiting frames to `each`, in order and with their senders, and returns how many.
    ///
    /// Never blocks. It stops at `limit`, except to finish datagrams that the kernel coalesced.
    #[inline]
    pub fn receive(&mut self, limit: usize, each: impl FnMut(Address, &[u8])) -> usize {
        match &mut self.medium {
            Medium::Ethernet(ethernet) => ethernet.receive(self.socket.as_fd(), limit, each),
            Medium::Udp(udp) => udp.receive(self.socket.as_fd(), limit, each),
        }
    }

    /// Applies settings from [`Hub::refresh`].
    pub fn update(&mut self, settings: Settings) {
        self.max_frame = settings.max_frame();
        match &mut self.medium {
            Medium::Ethernet(ethernet) => ethernet.update(settings),
            Medium::Udp(udp) => udp.unsegmented.clear(),
        }
    }

    /// The largest frame that the interface takes, Ethernet header included.
    pub fn max_frame(&self) -> usize {
        self.max_frame
    }

    /// How many frames of the largest size can wait to be received.
    pub fn capacity(&self) -> usize {
        let queue = buffers::receive_capacity(&self.socket, self.max_frame);
        match &self.medium {
            Medium::Ethernet(ethernet) => ethernet.capacity(queue),
            Medium::Udp(_) => queue,
        }
    }

    /// The UDP port, or 0 on Ethernet.
    pub fn port(&self) -> u16 {
        match &self.medium {
            Medium::Ethernet(_) => 0,
            Medium::Udp(udp) => udp.port,
        }
    }

    /// How many frames [`Wire::send`] took but could not send.
    pub fn send_errors(&self) -> u64 {
        self.send_errors
    }

    /// Does without UDP segmentation and coalescing, as on a kernel that lacks them.
    ///
    /// Call it before traffic starts. It does nothing on Ethernet.
    pub fn disable_offload(&mut self) {
        if let Medium::Udp(udp) = &mut self.medium {
            udp.disable_offload(self.socket.as_fd());
        }
    }
}

impl Wire for Link {
    #[inline]
    fn send(&mut self, to: Address, frames: &mut [&mut [u8]]) -> usize {
        let (socket, errors) = (self.socket.as_fd(), &mut self.send_errors);
        match (&mut self.medium, to) {
            (Medium::Ethernet(it), Address::Mac(to, rail)) => {
                it.send(socket, (to, rail), frames, errors)
            }
            (Medium::Udp(it), Address::Udp(to)) => it.send(socket, to, frames, errors),
            _ => {
                *errors += frames.len() as u64;
                frames.len()
            }
        }
    }

    #[inline]
    fn mac(&self, rail: Rail) -> [u8; 6] {
        match &self.medium {
            Medium::Ethernet(ethernet) => ethernet.settings.mac(rail),
            Medium::Udp(_) => [0; 6],
        }
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
