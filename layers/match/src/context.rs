//! What all the peers of an endpoint share.

use std::collections::VecDeque;

use mbcf_proto::Nanos;
use slab::Slab;

use crate::exports::Exports;
use crate::selector::PeerIndex;
use crate::transmitter::Transmitter;
use crate::{Buffer, Completion, Counters, Error};

/// What a message with no receive counts for besides its data: about its entries in the queue and
/// an index.
pub(crate) const MESSAGE_COST: usize = 128;

/// How far a receive of many has got.
pub(crate) struct Multi {
    pub used: usize,
    pub least: usize,
    /// Its completions that are still to come, counting one for as long as it is posted.
    pub references: usize,
}

pub(crate) struct Context<T> {
    pub tx: Transmitter,
    /// The time of the last progress.
    pub now: Nanos,
    pub counters: Counters,
    pub completions: VecDeque<Completion<T>>,
    /// The bytes that messages with no receive take, and the most that they may.
    pub held: usize,
    pub limit: usize,
    /// Whether some peer has last been told that the limit is reached.
    pub announced_limit: bool,
    pub multis: Slab<Multi>,
    pub exports: Exports,
    /// Records from the endpoint to itself, which have not needed its FIFO.
    pub loopback: VecDeque<Vec<u8>>,
    /// The peers that have failed, and whose last records are still to be read.
    pub failing: Vec<(PeerIndex, Error)>,
    pub outlives_peers: bool,
}

impl<T> Context<T> {
    #[inline]
    pub fn complete(&mut self, token: T, buffer: Buffer, outcome: Result<(), Error>) {
        self.completions
            .push_back(Completion::new(token, buffer, outcome));
    }

    /// Counts one completion of a receive of many, and returns whether that was the last.
    pub fn release_multi(&mut self, multi: u32) -> bool {
        let references = &mut self.multis[multi as usize].references;
        *references -= 1;
        let is_last = *references == 0;
        if is_last {
            self.multis.remove(multi as usize);
        }
        is_last
    }

    /// Any error in dealing with a peer is the end of it, at the next progress.
    #[inline(always)]
    pub fn check<V>(&mut self, peer: PeerIndex, outcome: Result<V, Error>) -> Option<V> {
        outcome
            .map_err(|error| self.failing.push((peer, error)))
            .ok()
    }

    /// Counts bytes that are kept for a message with no receive.
    #[inline]
    pub fn hold(&mut self, bytes: usize) {
        self.held += bytes;
        let peak = &mut self.counters.unexpected_peak;
        *peak = (*peak).max(self.held as u64);
    }

    #[inline]
    pub fn release(&mut self, bytes: usize) {
        self.held = self.held.saturating_sub(bytes);
    }

    #[inline]
    pub fn is_at_limit(&self) -> bool {
        self.held >= self.limit
    }
}
