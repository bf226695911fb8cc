//! The memory in which a direct lane tells its daemon how it does, and takes its orders.
//!
//! Each holder of a lane gets a status page of its own, which no other lane can read, so its key and
//! the cluster's secrets may be there.
//!
//! A lane looks at it only when it is challenged, and writing it allocates nothing. The
//! daemon never waits for the writer, and takes what it reads as mere numbers to pass on.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use mbcf_engine::seal::{Keyring, erasing_stack};
use mbcf_engine::{Authority, ChannelFigures, Engine, RegionFigures, TaskFigures};
use mbcf_os::memory::{self, MapError};
use mbcf_proto::TaskId;
use mbcf_shm::Block;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Totals;
use crate::revision::{revised, unrevised};

/// The most channels that a lane lists, and the room that there is for them. The counters that have
/// been added since the first release take the rest, so either side may be of that release.
const MAX_CHANNELS: usize = 1000;
const CHANNELS_ROOM: usize = 1024;

/// The most regions that a task's listing has.
pub const MAX_LISTED_REGIONS: usize = 1024;

/// Several times the stack that taking a new keyring leaves copies of it in.
const REKEYING: usize = 16 << 10;

const REVISION_AT: usize = 0;
const ORDERS_AT: usize = 4;
const KEYRING_REVISION_AT: usize = 8;
const KEYRING_AT: usize = 12;
const ADDED_LEN_AT: usize = (KEYRING_AT + size_of::<Keyring>()).next_multiple_of(8);
const HEAD_AT: usize = (ADDED_LEN_AT + 8).next_multiple_of(64);
const CHANNELS_AT: usize = HEAD_AT + size_of::<Head>();
const ADDED_AT: usize = CHANNELS_AT + MAX_CHANNELS * size_of::<ChannelFigures>();
const REGIONS_AT: usize = CHANNELS_AT + CHANNELS_ROOM * size_of::<ChannelFigures>();
const SIZE: usize = REGIONS_AT + MAX_LISTED_REGIONS * size_of::<RegionFigures>();

/// In the orders. An authority's own bit orders a stop, and that bit shifted by `RESUME` lifts it.
const WRITE: u32 = 1 << 8;
const REKEY: u32 = 1 << 9;
const RESUME: u32 = 4;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Head {
    /// A library with other counters than the daemon's would have them mislabelled.
    counters: u64,
    channels: u64,
    task: TaskFigures,
    totals: [u64; Totals::FIRST_LEN],
}

/// What a lane last said.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// Its counters.
    pub totals: Totals,
    /// Its task.
    pub task: TaskFigures,
    /// Its open channels.
    pub channels: Vec<ChannelFigures>,
    /// Its task's first regions.
    pub regions: Vec<RegionFigures>,
}

/// A handle on one lane's status page.
#[derive(Debug)]
pub struct LaneStatus(Block);

impl LaneStatus {
    /// A blank one, and the descriptor for [`LaneStatus::map`].
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        memory::create("mbcf-lane-status", SIZE).map(|(block, fd)| (Self(block), fd))
    }

    /// The daemon's, in a task.
    pub fn map(fd: BorrowedFd<'_>) -> Result<Self, MapError> {
        memory::map(fd, SIZE).map(Self)
    }

    fn word(&self, offset: usize) -> &AtomicU32 {
        self.0.span().u32_at(offset).expect("the layout is fixed")
    }

    /// Changes whenever the lane writes. It is odd meanwhile.
    pub fn revision(&self) -> u32 {
        self.word(REVISION_AT).load(Acquire)
    }

    /// Has the lane write afresh when it is next challenged.
    pub fn request(&self) {
        self.word(ORDERS_AT).fetch_or(WRITE, Release);
    }

    /// Has the lane stop or resume delivery when it is next challenged.
    pub fn order(&self, by: Authority, stopped: bool) {
        let (stop, resume) = (by as u32, (by as u32) << RESUME);
        let (given, revoked) = if stopped {
            (stop, resume)
        } else {
            (resume, stop)
        };
        self.word(ORDERS_AT).fetch_and(!revoked, Relaxed);
        self.word(ORDERS_AT).fetch_or(given | WRITE, Release);
    }

    /// Gives the lane the cluster's secrets, which it takes when it starts or is next challenged.
    pub fn set_keyring(&self, keyring: &Keyring) {
        let revision = self.word(KEYRING_REVISION_AT);
        revised(revision, || self.0.span().put(KEYRING_AT, keyring));
        self.word(ORDERS_AT).fetch_or(REKEY, Release);
    }

    /// What the lane has been given, or `None` while that is being changed.
    pub fn keyring(&self) -> Option<Keyring> {
        let revision = self.word(KEYRING_REVISION_AT);
        unrevised(revision, || self.0.span().source().value(KEYRING_AT))
    }

    /// Carries out the orders. Returns whether the lane is to write.
    pub(crate) fn obey(&self, engine: &mut Engine, task: TaskId) -> bool {
        let orders = self.word(ORDERS_AT).swap(0, AcqRel);
        for by in [Authority::User, Authority::Kernel] {
            let stopped = orders & by as u32 != 0;
            if stopped || orders >> RESUME & by as u32 != 0 {
                engine.set_stopped(task, by, stopped);
            }
        }
        // If the keyring is being changed, another order follows.
        if orders & REKEY != 0 {
            erasing_stack::<REKEYING, _>(|| self.keyring().map(|keyring| engine.rekey(&keyring)));
        }
        orders != 0
    }

    pub(crate) fn write(&self, engine: &Engine, totals: Totals, task: TaskId) {
        let put = || self.put_figures(engine, totals, task);
        revised(self.word(REVISION_AT), put);
    }

    fn put_figures(&self, engine: &Engine, Totals(totals): Totals, task: TaskId) {
        self.put_all(REGIONS_AT, engine.regions(task).take(MAX_LISTED_REGIONS));
        let added = self.put_all(ADDED_AT, totals[Totals::FIRST_LEN..].iter().copied());
        self.0.span().put(ADDED_LEN_AT, &added);
        let channels = engine.peers().map(|(_, figures)| figures);
        let head = Head {
            counters: Totals::FIRST_LEN as u64,
            channels: self.put_all(CHANNELS_AT, channels.take(MAX_CHANNELS)),
            task: engine.task(task).figures,
            totals: std::array::from_fn(|index| totals[index]),
        };
        self.0.span().put(HEAD_AT, &head);
    }

    fn put_all<T: IntoBytes + Immutable>(&self, at: usize, all: impl Iterator<Item = T>) -> u64 {
        let put = |(index, one)| self.0.span().put(at + index * size_of::<T>(), &one);
        all.enumerate().filter_map(put).count() as u64
    }

    /// `None` if it is blank, or is being written.
    pub fn read(&self) -> Option<Reading> {
        unrevised(self.word(REVISION_AT), || self.get_figures())
    }

    fn get_figures(&self) -> Option<Reading> {
        let head: Head = self.0.span().source().value(HEAD_AT)?;
        let added = self.0.span().source().value(ADDED_LEN_AT)?;
        let added = self.get_all(ADDED_AT, added, Totals::LEN - Totals::FIRST_LEN);
        let mut counts = head.totals.into_iter().chain(added);
        let reading = Reading {
            totals: Totals(std::array::from_fn(|_| counts.next().unwrap_or(0))),
            task: head.task,
            channels: self.get_all(CHANNELS_AT, head.channels, MAX_CHANNELS),
            regions: self.get_all(REGIONS_AT, head.task.regions, MAX_LISTED_REGIONS),
        };
        (head.counters == Totals::FIRST_LEN as u64).then_some(reading)
    }

    fn get_all<T: FromBytes>(&self, at: usize, count: u64, limit: usize) -> Vec<T> {
        let get = |index| self.0.span().source().value(at + index * size_of::<T>());
        (0..count.min(limit as u64) as usize)
            .filter_map(get)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nonsense_is_read_within_bounds_or_not_at_all() {
        let (lane_status, _fd) = LaneStatus::create().unwrap();
        assert!(lane_status.read().is_none());
        lane_status.0.span().write(vec![0xfe; SIZE].as_slice());
        assert!(lane_status.read().is_none());

        lane_status
            .0
            .span()
            .put(HEAD_AT, &(Totals::FIRST_LEN as u64));
        let mut reading = lane_status.read().unwrap();
        assert_eq!(reading.channels.len(), MAX_CHANNELS);
        assert_eq!(reading.regions.len(), MAX_LISTED_REGIONS);
        reading.totals.add(&reading.totals.clone());
        assert!(reading.totals.named().all(|(_, count)| count == u64::MAX));

        lane_status.word(REVISION_AT).store(7, Relaxed);
        assert!(lane_status.read().is_none());
    }
}
