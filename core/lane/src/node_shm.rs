//! The memory that a node's daemon shares with all of its direct lanes.
//!
//! It holds the link's settings, a cell for each lane, and a pipe for each ordered pair of lanes.
//! The memory is sparse, so only the pipes in use take any.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

use mbcf_os::link::Settings;
use mbcf_os::memory::{self, MapError};
use mbcf_proto::Lane;
use mbcf_proto::link::LANES;
use mbcf_shm::Block;
use mbcf_shm::pipe::{self, Pipe};
use mbcf_shm::wake::Resting;

use crate::revision::revised;

const REVISION_AT: usize = 0;
const SETTINGS_AT: usize = 64;
const CELLS_AT: usize = 4096;
const CELL_SIZE: usize = 256;
const PIPES_AT: usize = CELLS_AT + LANES * CELL_SIZE;
const SIZE: usize = PIPES_AT + LANES * LANES * pipe::SIZE;

/// A handle on the shared memory.
#[derive(Clone, Debug)]
pub struct NodeShm(Block);

/// What the other lanes need of one lane.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cell<'a> {
    /// Bit `n` says that the pipe from lane `n` may hold frames.
    pub pending: &'a AtomicU64,
    pub resting: Resting<'a>,
    pub doorbell: &'a AtomicU64,
    /// The daemon sets this, and a lane that runs clears it.
    pub challenged: &'a AtomicU32,
}

impl NodeShm {
    /// A new one, and the descriptor for [`NodeShm::map`].
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        memory::create("mbcf-node-shm", SIZE).map(|(block, fd)| (Self(block), fd))
    }

    /// The daemon's, in a task.
    pub fn map(fd: BorrowedFd<'_>) -> Result<Self, MapError> {
        memory::map(fd, SIZE).map(Self)
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU32 {
        self.0.span().u32_at(offset).expect("the layout is fixed")
    }

    #[inline]
    pub(crate) fn cell(&self, lane: Lane) -> Cell<'_> {
        let at = CELLS_AT + usize::from(lane.0) % LANES * CELL_SIZE;
        let long = |offset| {
            self.0
                .span()
                .u64_at(at + offset)
                .expect("the layout is fixed")
        };
        Cell {
            pending: long(0),
            resting: Resting(self.word(at + 8)),
            challenged: self.word(at + 12),
            doorbell: long(128),
        }
    }

    #[inline]
    pub(crate) fn pipe(&self, from: Lane, to: Lane) -> Pipe<'_> {
        let index = usize::from(from.0) % LANES * LANES + usize::from(to.0) % LANES;
        let memory = self.0.span().get(PIPES_AT + index * pipe::SIZE, pipe::SIZE);
        memory.and_then(Pipe::new).expect("the layout is fixed")
    }

    /// Readies a lane's cell for a new holder with this doorbell.
    pub fn install(&self, lane: Lane, doorbell: u64) {
        let cell = self.cell(lane);
        cell.doorbell.store(doorbell, Relaxed);
        cell.challenged.store(0, Relaxed);
        cell.resting.end();
    }

    /// Tells the lanes of new settings. The revision is odd while they are being written.
    pub fn publish(&self, settings: &Settings) {
        revised(self.word(REVISION_AT), || {
            self.0.span().put(SETTINGS_AT, settings)
        });
    }

    /// The settings and their revision, unless that is `known` or they are being written.
    #[inline]
    pub fn settings_since(&self, known: u32) -> Option<(Settings, u32)> {
        let revision = self.word(REVISION_AT).load(Acquire);
        if revision == known || revision % 2 == 1 {
            return None;
        }
        let settings = self.0.span().source().value(SETTINGS_AT)?;
        fence(Acquire);
        (self.word(REVISION_AT).load(Relaxed) == revision).then_some((settings, revision))
    }
}
