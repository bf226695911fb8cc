//! What a lane must know of its node's link.

use std::io;

use mbcf_proto::link::MAX_FRAME;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::ethernet::Geometry;

/// What carries the frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Raw Ethernet.
    Ethernet = 1,
    /// UDP over IPv4 or IPv6.
    Udp = 2,
}

/// The facts that a task cannot look up, since it may be in another network namespace.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct Settings {
    pub(super) kind: u16,
    pub(super) mac: [u8; 6],
    pub(super) ifindex: u32,
    pub(super) max_frame: u32,
    pub(super) ring: Geometry,
}

impl Settings {
    /// What carries the frames, or `None` if these settings did not come from a hub.
    pub fn kind(&self) -> Option<Kind> {
        [Kind::Ethernet, Kind::Udp]
            .into_iter()
            .find(|&kind| kind as u16 == self.kind)
    }

    /// The interface's MAC address. All zeros on UDP.
    pub fn mac(&self) -> [u8; 6] {
        self.mac
    }

    /// The largest frame, Ethernet header included.
    pub fn max_frame(&self) -> usize {
        (self.max_frame as usize).min(MAX_FRAME)
    }

    pub(super) fn invalid() -> io::Error {
        let reason = "the link's settings make no sense: use the library that came with the daemon";
        io::Error::new(io::ErrorKind::InvalidData, reason)
    }
}
