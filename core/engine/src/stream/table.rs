//! The streams of an engine, and whose each is.

use mbcf_proto::Endpoint;
use mbcf_proto::link::Address;
use mbcf_proto::stream::{Obstacle, Offer};
use mbcf_shm::{Source, Span};
use rustc_hash::FxHashMap;

use super::{Broken, StreamEvent, StreamId, StreamPath, Streams};
use crate::Nanos;

/// A stream is closed once it has been unused for one to two such periods. Opening one again takes
/// about a millisecond, in which frames do its work.
const IDLE: Nanos = Nanos::millis(15_000);

/// About here one write to a stream becomes cheaper than standard frames.
const THRESHOLD: u64 = 6 * 1024;

/// No shorter payload is worth a header of its own.
const LEAST_THRESHOLD: u64 = 64;

/// Within a node frames are larger and take no system call, so they last this many times as far.
const LOCAL_FACTOR: u64 = 4;

/// Payloads that share a write may be this many times shorter: 500 bytes beside standard frames.
const RUN_FACTOR: u64 = 12;

/// A copy of more than this costs more than the second read that spares it.
const MOST_COPIED: usize = 16 * 1024;

struct Entry {
    peer: Endpoint,
    /// The sweeps that it may yet pass unused.
    lives: u8,
    /// That number for a stream that has just been used.
    full_lives: u8,
}

pub(crate) struct StreamTable {
    io: Option<Box<dyn Streams>>,
    /// The fewest bytes that are worth a long frame.
    threshold: u64,
    entries: FxHashMap<StreamId, Entry>,
    last: u64,
    sweep_at: Nanos,
    events: Vec<(StreamId, StreamEvent)>,
}

impl Default for StreamTable {
    fn default() -> Self {
        Self {
            io: None,
            threshold: THRESHOLD,
            entries: FxHashMap::default(),
            last: 0,
            sweep_at: Nanos::NEVER,
            events: Vec::new(),
        }
    }
}

impl StreamTable {
    pub fn enable(&mut self, io: Box<dyn Streams>) {
        self.io = Some(io);
    }

    pub fn set_threshold(&mut self, bytes: usize) {
        self.threshold = LEAST_THRESHOLD.max(bytes as u64);
    }

    pub fn is_enabled(&self) -> bool {
        self.io.is_some()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The fewest bytes that are worth a long frame to `address`.
    #[inline]
    pub fn threshold_for(&self, address: &Address) -> u64 {
        match address.is_neighbour() {
            true => self.threshold * LOCAL_FACTOR,
            false => self.threshold,
        }
    }

    /// The same for a payload in a run of `run_bytes`, which can share a write.
    #[inline]
    pub fn threshold_in_run(&self, address: &Address, run_bytes: u64) -> u64 {
        match run_bytes >= self.threshold && !address.is_neighbour() {
            true => (self.threshold / RUN_FACTOR).max(LEAST_THRESHOLD),
            false => self.threshold_for(address),
        }
    }

    /// Data longer than this is read straight into its place, and shorter data through a buffer.
    pub fn most_copied(&self) -> usize {
        (self.threshold.min(MOST_COPIED as u64 / 2) * 2) as usize
    }

    /// A name that has not been used.
    pub fn fresh_id(&mut self) -> StreamId {
        self.last += 1;
        StreamId(self.last)
    }

    /// The writer is the one to close an idle stream, so the reader waits longer.
    pub fn listen(
        &mut self,
        peer: Endpoint,
        path: StreamPath,
        now: Nanos,
    ) -> Result<StreamId, Obstacle> {
        let id = self.fresh_id();
        self.io.as_mut().ok_or(Obstacle::Off)?.listen(id, path)?;
        self.add(id, peer, 3, now);
        Ok(id)
    }

    pub fn connect(
        &mut self,
        (id, peer): (StreamId, Endpoint),
        path: StreamPath,
        offer: &Offer,
        now: Nanos,
    ) -> Result<(), Obstacle> {
        let io = self.io.as_mut().ok_or(Obstacle::Off)?;
        io.connect(id, path, offer)?;
        self.add(id, peer, 1, now);
        Ok(())
    }

    fn add(&mut self, id: StreamId, peer: Endpoint, lives: u8, now: Nanos) {
        let entry = Entry {
            peer,
            lives,
            full_lives: lives,
        };
        self.entries.insert(id, entry);
        self.sweep_at = self.sweep_at.min(now + IDLE);
    }

    pub fn close(&mut self, id: StreamId) {
        if let (Some(_), Some(io)) = (self.entries.remove(&id), &mut self.io) {
            io.close(id);
        }
    }

    fn use_stream(&mut self, id: StreamId) -> Result<&mut dyn Streams, Broken> {
        let entry = self.entries.get_mut(&id).ok_or(Broken)?;
        entry.lives = entry.full_lives;
        Ok(&mut **self.io.as_mut().ok_or(Broken)?)
    }

    pub fn write(&mut self, id: StreamId, pieces: &[Source<'_>]) -> Result<usize, Broken> {
        self.use_stream(id)?.write(id, pieces).ok_or(Broken)
    }

    pub fn lend(&mut self, id: StreamId, bytes: Source<'_>) -> Result<usize, Broken> {
        self.use_stream(id)?.lend(id, bytes).ok_or(Broken)
    }

    pub fn read(
        &mut self,
        id: StreamId,
        first: Option<Span<'_>>,
        rest: &mut [u8],
    ) -> Result<usize, Broken> {
        self.use_stream(id)?.read(id, first, rest).ok_or(Broken)
    }

    pub fn round_trip(&self, id: StreamId) -> Nanos {
        self.io.as_ref().map_or(Nanos(0), |io| io.round_trip(id))
    }

    /// Looks for events, and returns whether there are any to take.
    pub fn poll(&mut self, now: Nanos) -> bool {
        if let Some(io) = &mut self.io {
            io.poll(now, &mut self.events);
        }
        self.events.reverse();
        !self.events.is_empty()
    }

    /// The oldest event of a stream that is still wanted.
    pub fn take_event(&mut self) -> Option<(Endpoint, StreamId, StreamEvent)> {
        std::iter::from_fn(|| self.events.pop())
            .find_map(|(id, event)| Some((self.entries.get(&id)?.peer, id, event)))
    }

    #[inline]
    pub fn sweep_at(&self) -> Nanos {
        self.sweep_at
    }

    /// The streams that have been unused for too long, which the caller is to close.
    pub fn sweep(&mut self, now: Nanos) -> Vec<(Endpoint, StreamId)> {
        self.sweep_at = match self.entries.is_empty() {
            true => Nanos::NEVER,
            false => now + IDLE,
        };
        let age = |(id, entry): (&StreamId, &mut Entry)| {
            let is_idle = entry.lives == 0;
            entry.lives = entry.lives.saturating_sub(1);
            is_idle.then_some((entry.peer, *id))
        };
        self.entries.iter_mut().filter_map(age).collect()
    }
}
