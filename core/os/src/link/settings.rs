//! What a lane must know of its node's link.

use std::io;
use std::os::fd::OwnedFd;

use mbcf_proto::link::{MAX_FRAME, Rail};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::ethernet::Geometry;

/// A direct lane, ready to be handed to a task.
#[derive(Debug)]
pub struct LaneLink {
    /// From 1 to 63.
    pub lane: u8,
    /// The lane's UDP port, or 0 on Ethernet.
    pub port: u16,
    /// For [`Link::adopt`](super::Link::adopt).
    pub socket: OwnedFd,
}

/// What carries the frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Raw Ethernet.
    Ethernet = 1,
    /// UDP over IPv4 or IPv6.
    Udp = 2,
}

/// One Ethernet interface.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub(super) struct Nic {
    pub index: u32,
    pub mac: [u8; 6],
    pub max_frame: u16,
}

/// The facts that a task cannot look up, since it may be in another network namespace.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct Settings {
    pub(super) kind: u16,
    /// How many of `nics` are in use.
    pub(super) rails: u16,
    pub(super) nics: [Nic; Rail::COUNT],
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

    /// The Ethernet interfaces, best first. There are none on UDP.
    pub fn rails(&self) -> impl Iterator<Item = Rail> + use<> {
        (0..self.nics().len() as u8).map(Rail)
    }

    #[inline]
    pub(super) fn nics(&self) -> &[Nic] {
        &self.nics[..usize::from(self.rails).min(Rail::COUNT)]
    }

    /// An interface's MAC address. All zeros on UDP.
    #[inline]
    pub fn mac(&self, rail: Rail) -> [u8; 6] {
        self.nics[usize::from(rail.0) % Rail::COUNT].mac
    }

    /// The largest frame that every interface takes, Ethernet header included.
    pub fn max_frame(&self) -> usize {
        (self.max_frame as usize).min(MAX_FRAME)
    }

    pub(super) fn invalid() -> io::Error {
        let reason = "the link's settings make no sense: use the library that came with the daemon";
        io::Error::new(io::ErrorKind::InvalidData, reason)
    }
}
