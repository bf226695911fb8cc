//! The memory that a node's daemon shares with all of its direct lanes.
//!
//! It holds the link's settings, a cell for each lane, and a pipe for each ordered pair of lanes.
//! The memory is sparse, so only the pipes in use take any. All of them would take 2 GiB of a
//! task's address space, which batch systems limit, so a task maps each when it first uses it.

use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::sync::{Arc, OnceLock};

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
/// Beside the cell's doorbell.
const CRC_WAIVER_AT: usize = 136;
const PIPES_AT: usize = CELLS_AT + LANES * CELL_SIZE;
const SIZE: usize = PIPES_AT + LANES * LANES * pipe::SIZE;

/// A handle on the shared memory.
#[derive(Clone, Debug)]
pub struct NodeShm {
    /// All of it in the daemon. In a task, what comes before the pipes.
    mapped: Block,
    pipes: Option<Arc<TaskPipes>>,
}

#[derive(Debug)]
struct TaskPipes {
    fd: OwnedFd,
    mapped: Box<[OnceLock<Block>]>,
}

impl TaskPipes {
    #[inline]
    fn get(&self, index: usize) -> &Block {
        self.mapped[index].get_or_init(|| self.map(index))
    }

    /// Failing here is like failing to allocate, and ends the process in the same way.
    #[cold]
    fn map(&self, index: usize) -> Block {
        let at = PIPES_AT + index * pipe::SIZE;
        memory::map_part(self.fd.as_fd(), at..at + pipe::SIZE).unwrap_or_else(|error| {
            _ = writeln!(
                io::stderr(),
                "mbcf: no way to reach a task of this node: {error}"
            );
            std::process::abort()
        })
    }
}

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
        let (_, fd) = memory::create("mbcf-node-shm", SIZE)?;
        // Mapped in this way, it stays out of core files.
        let mapped = memory::map(fd.as_fd(), SIZE).map_err(io::Error::other)?;
        Ok((
            Self {
                mapped,
                pipes: None,
            },
            fd,
        ))
    }

    /// The daemon's, in a task.
    pub fn map(fd: BorrowedFd<'_>) -> Result<Self, MapError> {
        let pipes = TaskPipes {
            fd: fd.try_clone_to_owned()?,
            mapped: vec![OnceLock::new(); LANES * LANES].into(),
        };
        Ok(Self {
            mapped: memory::map(fd, PIPES_AT)?,
            pipes: Some(Arc::new(pipes)),
        })
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU32 {
        self.mapped
            .span()
            .u32_at(offset)
            .expect("the layout is fixed")
    }

    #[inline]
    fn long(&self, offset: usize) -> &AtomicU64 {
        self.mapped
            .span()
            .u64_at(offset)
            .expect("the layout is fixed")
    }

    #[inline]
    pub(crate) fn cell(&self, lane: Lane) -> Cell<'_> {
        let at = cell_at(lane);
        Cell {
            pending: self.long(at),
            resting: Resting(self.word(at + 8)),
            challenged: self.word(at + 12),
            doorbell: self.long(at + 128),
        }
    }

    #[inline]
    pub(crate) fn pipe(&self, from: Lane, to: Lane) -> Pipe<'_> {
        let index = usize::from(from.0) % LANES * LANES + usize::from(to.0) % LANES;
        let memory = match &self.pipes {
            Some(pipes) => Some(pipes.get(index).span()),
            None => self
                .mapped
                .span()
                .get(PIPES_AT + index * pipe::SIZE, pipe::SIZE),
        };
        memory.and_then(Pipe::new).expect("the layout is fixed")
    }

    /// Readies a lane's cell for a new holder with this doorbell.
    pub fn install(&self, lane: Lane, doorbell: u64) {
        let cell = self.cell(lane);
        cell.doorbell.store(doorbell, Relaxed);
        cell.challenged.store(0, Relaxed);
        cell.resting.end();
    }

    /// Says that a lane's holder takes frames with no CRC. The word is its doorbell's number, so
    /// that it does not hold for the next, which may be of the first release.
    pub(crate) fn waive_crcs(&self, lane: Lane) {
        let doorbell = self.cell(lane).doorbell.load(Relaxed);
        (self.long(cell_at(lane) + CRC_WAIVER_AT)).store(doorbell, Relaxed);
    }

    /// Whether it has not said that.
    #[inline]
    pub(crate) fn needs_crcs(&self, lane: Lane) -> bool {
        let waiver = self.long(cell_at(lane) + CRC_WAIVER_AT);
        waiver.load(Relaxed) != self.cell(lane).doorbell.load(Relaxed)
    }

    /// Tells the lanes of new settings. The revision is odd while they are being written.
    pub fn publish(&self, settings: &Settings) {
        revised(self.word(REVISION_AT), || {
            self.mapped.span().put(SETTINGS_AT, settings)
        });
    }

    /// The settings and their revision, unless that is `known` or they are being written.
    #[inline]
    pub fn settings_since(&self, known: u32) -> Option<(Settings, u32)> {
        let revision = self.word(REVISION_AT).load(Acquire);
        if revision == known || revision % 2 == 1 {
            return None;
        }
        let settings = self.mapped.span().source().value(SETTINGS_AT)?;
        fence(Acquire);
        (self.word(REVISION_AT).load(Relaxed) == revision).then_some((settings, revision))
    }
}

#[inline]
fn cell_at(lane: Lane) -> usize {
    CELLS_AT + usize::from(lane.0) % LANES * CELL_SIZE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waiver_of_crcs_ends_with_its_holder() {
        let ((node_shm, _fd), lane) = (NodeShm::create().unwrap(), Lane(2));
        for doorbell in [7, 8] {
            node_shm.install(lane, doorbell);
            assert!(node_shm.needs_crcs(lane));
            node_shm.waive_crcs(lane);
            assert!(!node_shm.needs_crcs(lane));
        }
    }
}
