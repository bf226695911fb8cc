//! An engine's state as plain numbers, for operators.
//!
//! A direct lane writes them in its status page. So any bytes are a valid value, and the layouts
//! stay as they are.

use mbcf_proto::stream::Obstacle;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Authority;

/// An open channel.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ChannelFigures {
    /// The network's round trip of late, or 0 until it has been measured.
    pub round_trip_ns: u64,
    /// The peer's node.
    pub node: u32,
    /// The task that holds its lane, or 0 for a daemon.
    pub holder: u32,
    /// The size of frame in use.
    pub frame_size: u32,
    /// The largest frame that the peer says it takes, or 0 until it has.
    pub their_frame_size: u32,
    /// Non-zero while larger frames are being tried.
    pub is_probing: u32,
    /// The congestion window, in frames.
    pub window: u32,
    /// Timeouts since the peer last answered.
    pub misses: u32,
    /// Frames sent again, wrapping.
    pub retransmits: u32,
    /// The peer's address on Ethernet, or zeros.
    pub mac: [u8; 6],
    /// Our interface that reaches it.
    pub rail: u8,
    /// As [`Carrier::code`] gives it.
    pub(crate) carrier: u8,
}

/// What carries a channel's large payloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    /// Frames, since no stream has been needed of late.
    Frames,
    /// A stream.
    Stream,
    /// Frames, since a stream cannot be had.
    Blocked(Obstacle),
}

impl Carrier {
    pub(crate) fn code(self) -> u8 {
        match self {
            Self::Frames => 0,
            Self::Stream => 1,
            Self::Blocked(obstacle) => obstacle as u8,
        }
    }
}

impl ChannelFigures {
    /// What carries its large payloads.
    pub fn carrier(&self) -> Carrier {
        match self.carrier {
            1 => Carrier::Stream,
            code => Obstacle::from_code(code.into()).map_or(Carrier::Frames, Carrier::Blocked),
        }
    }
}

/// A region.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RegionFigures {
    /// Its logical address.
    pub addr: u64,
    /// Its length.
    pub len: u64,
    /// The bits of its rights.
    pub rights: u64,
}

/// A task.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TaskFigures {
    /// How many regions it has.
    pub regions: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Its operations that have not ended.
    pub under_way: u64,
    /// Its key.
    pub key: u32,
    pub(crate) stopped_by: u32,
}

impl TaskFigures {
    /// The highest authority that has stopped delivery to it.
    pub fn stopped_by(&self) -> Option<Authority> {
        let mut all = [Authority::User, Authority::Kernel].into_iter();
        all.find(|by| *by as u32 == self.stopped_by)
    }
}
