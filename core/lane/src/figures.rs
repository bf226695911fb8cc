//! An engine's state as plain numbers, which can cross shared memory. Any bytes are a valid value.

use mbcf_engine::{Authority, Carrier, Counters, Engine};
use mbcf_proto::TaskId;
use mbcf_proto::stream::Obstacle;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Every counter of a lane: those of the first release, then those that have been added.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Totals(pub(crate) [u64; Self::LEN]);

impl Totals {
    pub(crate) const LEN: usize = Counters::LEN + 1;

    /// How many the first release had: its engine's, then its link's.
    pub(crate) const FIRST_LEN: usize = Counters::FIRST_LEN + 1;

    /// The name and the meaning of each.
    pub fn catalogue() -> impl Iterator<Item = (String, String)> {
        let meaning = "Frames that the kernel would not send.";
        let mut all: Vec<_> = Counters::catalogue().collect();
        all.insert(Counters::FIRST_LEN, ("send_errors".into(), meaning.into()));
        all.into_iter()
    }

    pub(crate) fn new(counters: &Counters, send_errors: u64) -> Self {
        let mut counts = counters.values();
        Self(std::array::from_fn(|index| match index {
            Counters::FIRST_LEN => send_errors,
            _ => counts.next().unwrap_or(0),
        }))
    }

    /// Each by its name.
    pub fn named(&self) -> impl Iterator<Item = (String, u64)> {
        Self::catalogue().map(|(name, _)| name).zip(self.0)
    }

    /// Adds another lane's.
    pub fn add(&mut self, other: &Self) {
        self.combine(other, u64::saturating_add);
    }

    /// Keeps each count from falling below an earlier one.
    pub fn raise_to(&mut self, earlier: &Self) {
        self.combine(earlier, u64::max);
    }

    fn combine(&mut self, other: &Self, how: fn(u64, u64) -> u64) {
        for (ours, theirs) in self.0.iter_mut().zip(other.0) {
            *ours = how(*ours, theirs);
        }
    }
}

impl Default for Totals {
    fn default() -> Self {
        Self([0; Self::LEN])
    }
}

/// An open channel. The fields are those of [`mbcf_engine::PeerReport`], with 0 for none.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct ChannelFigures {
    pub round_trip_ns: u64,
    pub node: u32,
    pub holder: u32,
    pub frame_size: u32,
    pub their_frame_size: u32,
    pub is_probing: u32,
    pub window: u32,
    pub misses: u32,
    pub retransmits: u32,
    /// With `rail`, its address on Ethernet.
    pub mac: [u8; 6],
    pub rail: u8,
    carrier: u8,
}

impl ChannelFigures {
    /// Those of an engine.
    pub fn all(engine: &Engine) -> impl Iterator<Item = Self> {
        engine.peers().map(|peer| Self {
            round_trip_ns: peer.round_trip.map_or(0, |time| time.0),
            node: peer.endpoint.node.0,
            holder: peer.endpoint.holder.0,
            frame_size: peer.frame_size as u32,
            their_frame_size: peer.their_frame_size.unwrap_or(0),
            is_probing: peer.is_probing.into(),
            window: peer.window as u32,
            misses: peer.misses,
            retransmits: peer.retransmits,
            mac: peer.address.mac().unwrap_or_default(),
            rail: peer.address.rail().0,
            carrier: match peer.carrier {
                Carrier::Frames => 0,
                Carrier::Stream => 1,
                Carrier::Blocked(obstacle) => obstacle as u8,
            },
        })
    }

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

impl RegionFigures {
    /// Those of a task.
    pub fn all(engine: &Engine, task: TaskId) -> impl Iterator<Item = Self> {
        engine.regions(task).map(|(addr, len, rights)| Self {
            addr,
            len,
            rights: rights.bits().into(),
        })
    }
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
    stopped_by: u32,
}

impl TaskFigures {
    /// Those of a task, or zeros if it has gone.
    pub fn of(engine: &Engine, task: TaskId) -> Self {
        engine.task(task).map_or_else(Self::default, |report| Self {
            regions: engine.regions(task).count() as u64,
            bytes: engine.regions(task).map(|(_, len, _)| len).sum(),
            under_way: report.under_way as u64,
            key: report.key.0,
            stopped_by: report.stopped_by.map_or(0, |by| by as u32),
        })
    }

    /// The highest authority that has stopped delivery to it.
    pub fn stopped_by(&self) -> Option<Authority> {
        let mut all = [Authority::User, Authority::Kernel].into_iter();
        all.find(|by| *by as u32 == self.stopped_by)
    }
}
