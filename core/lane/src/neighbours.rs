//! One lane's traffic with the other lanes of its node, which never touches the network.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use mbcf_proto::Lane;
use mbcf_proto::link::{Address, LANES, MAX_FRAME};

use crate::{Doorbell, NodeShm};

/// The most frames taken from one pipe at a time.
const BATCH: usize = 16;

/// A lane's place in the node memory.
#[derive(Debug)]
pub struct Neighbours {
    pub(crate) lane: Lane,
    node_shm: NodeShm,
    doorbell: Doorbell,
    /// A frame is copied here before it is read, since its sender could change it in the pipe.
    buffer: Box<[u8]>,
}

impl Neighbours {
    /// Takes the place of `lane`, whose cell names `doorbell`.
    pub fn new(lane: Lane, node_shm: NodeShm, doorbell: Doorbell) -> Self {
        let buffer = vec![0; MAX_FRAME].into();
        Self {
            lane,
            node_shm,
            doorbell,
            buffer,
        }
    }

    /// The shared memory.
    pub fn node_shm(&self) -> &NodeShm {
        &self.node_shm
    }

    /// Rings a lane's doorbell whether or not it is resting.
    pub fn ring(&self, lane: Lane) {
        self.doorbell
            .ring(self.node_shm.cell(lane).doorbell.load(Relaxed));
    }

    /// Silences this lane's doorbell.
    pub fn clear_doorbell(&self) {
        self.doorbell.clear();
    }

    /// Asks a lane to show that it runs. Returns whether it has yet to answer the last time.
    pub fn challenge(&self, lane: Lane) -> bool {
        let unanswered = self.node_shm.cell(lane).challenged.swap(1, AcqRel) != 0;
        if !unanswered {
            self.ring(lane);
        }
        unanswered
    }

    pub(crate) fn accept_challenge(&self) {
        self.node_shm.cell(self.lane).challenged.swap(0, AcqRel);
    }

    /// A frame that finds the pipe full is lost, as on any link.
    #[inline]
    pub(crate) fn send(&self, to: Lane, frames: &[&mut [u8]]) {
        if usize::from(to.0) >= LANES {
            return;
        }
        let (pipe, cell) = (self.node_shm.pipe(self.lane, to), self.node_shm.cell(to));
        for frame in frames {
            pipe.push(frame);
            cell.pending.fetch_or(1 << self.lane.0, Release);
        }
        if cell.resting.must_ring() {
            self.ring(to);
        }
    }

    /// Gives waiting frames to `each`, and returns how many. Returns `None` instead if the lane
    /// has a challenge to accept.
    #[inline]
    pub(crate) fn receive(&mut self, mut each: impl FnMut(Address, &[u8])) -> Option<usize> {
        let cell = self.node_shm.cell(self.lane);
        if cell.challenged.load(Relaxed) != 0 {
            return None;
        }
        if cell.pending.load(Relaxed) == 0 {
            return Some(0);
        }
        let (mut pending, mut total) = (cell.pending.swap(0, AcqRel), 0);
        while pending != 0 {
            let from = pending.trailing_zeros() as u8;
            pending &= pending - 1;
            let (pipe, mut count) = (self.node_shm.pipe(Lane(from), self.lane), 0);
            while count < BATCH
                && let Some(frame) = pipe.pop(&mut self.buffer)
            {
                each(Address::Neighbour(from), frame);
                count += 1;
            }
            if count == BATCH {
                cell.pending.fetch_or(1 << from, Relaxed);
            }
            total += count;
        }
        Some(total)
    }

    /// Has the neighbours ring for their next frame. Returns false if one waits already.
    pub(crate) fn rest(&self) -> bool {
        let cell = self.node_shm.cell(self.lane);
        cell.resting.begin();
        cell.pending.load(Relaxed) == 0
    }

    pub(crate) fn resume(&self) {
        self.node_shm.cell(self.lane).resting.end();
    }
}

impl AsFd for Neighbours {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }
}
