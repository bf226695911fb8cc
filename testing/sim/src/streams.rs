//! TCP streams in virtual time: byte queues with short reads and writes, delays, stalls and resets.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use mbcf_engine::{Nanos, StreamEvent, StreamId, StreamPath, Streams};
use mbcf_proto::stream::{Cookie, Header, Obstacle, Offer};
use mbcf_shm::{Source, Span};

use crate::cluster::Post;

const LATENCY: Nanos = Nanos::micros(8);

/// What a stream's kernel buffers hold, unless there is a fault.
const BUFFER: usize = 1 << 20;

/// What goes wrong with streams. Rates are in a thousand, and the default has no faults.
#[derive(Clone, Copy, Debug, Default)]
pub struct StreamFaults {
    /// Connections that are refused, or get no answer.
    pub blocking: u32,
    /// Writes that are cut in two, so that a read falls short between them.
    pub cutting: u32,
    /// Writes that are held for up to 2 ms, so that frames overtake them.
    pub delay: u32,
    /// Writes that have one bit flipped.
    pub corruption: u32,
    /// Writes in the middle of which the stream stops carrying anything, without a word.
    pub stalling: u32,
    /// Writes in the middle of which it is reset.
    pub resets: u32,
    /// Closings of which the other end is never told, and can still read what had been sent.
    pub silent_closing: u32,
    /// The bytes that a stream holds, if they are few.
    pub buffer: Option<usize>,
}

impl StreamFaults {
    /// A mixture in which each fault is absent as often as not.
    pub fn random(random: &mut Rng) -> Self {
        let buffer = random.bool().then(|| random.usize(100..20_000));
        let mut up_to = |most: u32| u32::from(random.bool()) * random.u32(1..=most);
        Self {
            blocking: up_to(300),
            cutting: up_to(900),
            delay: up_to(300),
            corruption: up_to(100),
            stalling: up_to(20),
            resets: up_to(100),
            silent_closing: up_to(1000),
            buffer,
        }
    }
}

/// One end of a stream: an engine's life, and its name for the stream.
type End = (u64, StreamId);

struct Connection {
    ends: [End; 2],
    /// Each with the time from which it can be read.
    chunks: VecDeque<(Nanos, Vec<u8>)>,
    held: usize,
    is_local: bool,
    is_stalled: bool,
    is_reset: bool,
    /// The last write fell short.
    owes_room: bool,
    /// The start of the last write.
    last_write: Vec<u8>,
}

/// Every stream of a cluster.
pub struct StreamNetwork {
    /// Its faults.
    pub faults: StreamFaults,
    now: Nanos,
    random: Rng,
    /// By life, while it lasts.
    engines: BTreeMap<u64, Post>,
    cookies: BTreeMap<Cookie, End>,
    connections: Vec<Connection>,
    /// The connection of each end that is open.
    by_end: BTreeMap<End, usize>,
    /// By time, then by order of posting.
    coming: BTreeMap<(Nanos, u64), (End, StreamEvent)>,
    arrived: BTreeMap<u64, Vec<(StreamId, StreamEvent)>>,
    last: u64,
}

/// The cluster's handle on them, which its engines share.
#[derive(Clone)]
pub struct SharedStreams(Arc<Mutex<StreamNetwork>>);

impl SharedStreams {
    pub(crate) fn new(random: Rng) -> Self {
        Self(Arc::new(Mutex::new(StreamNetwork {
            faults: StreamFaults::default(),
            now: Nanos(0),
            random,
            engines: BTreeMap::new(),
            cookies: BTreeMap::new(),
            connections: Vec::new(),
            by_end: BTreeMap::new(),
            coming: BTreeMap::new(),
            arrived: BTreeMap::new(),
            last: 0,
        })))
    }

    /// The streams.
    pub fn lock(&self) -> MutexGuard<'_, StreamNetwork> {
        self.0.lock().unwrap_or_else(|poison| poison.into_inner())
    }

    /// The sockets of a new engine.
    pub(crate) fn sockets(&self, post: Post) -> Box<dyn Streams> {
        let mut network = self.lock();
        network.last += 1;
        let life = network.last;
        network.engines.insert(life, post);
        let network = self.clone();
        Box::new(Sockets { network, life })
    }
}

impl StreamNetwork {
    /// How many ends of streams are open.
    pub fn open_ends(&self) -> usize {
        self.by_end.len()
    }

    /// The number of each stream that there has been, with the start of its last write.
    pub fn last_writes(&self) -> Vec<(usize, Vec<u8>)> {
        let writes = self.connections.iter().map(|it| it.last_write.clone());
        writes.enumerate().collect()
    }

    /// Puts bytes on a stream as if its writer had.
    pub fn inject(&mut self, stream: usize, bytes: Vec<u8>) {
        self.connections[stream].held += bytes.len();
        self.carry(stream, bytes);
    }

    /// Has every stream stop carrying anything, without a word.
    pub fn stall_all(&mut self) {
        let connections = self.connections.iter_mut();
        connections.for_each(|connection| connection.is_stalled = true);
    }

    /// Stalls the streams from one host to another for which `is_cut` holds.
    pub(crate) fn stall_cut(&mut self, is_cut: impl Fn(usize, usize) -> bool) {
        for index in self.by_end.values() {
            let connection = &mut self.connections[*index];
            let hosts = connection.ends.map(|(life, _)| self.engines.get(&life));
            if let [Some(&(one, _)), Some(&(other, _))] = hosts {
                connection.is_stalled |= is_cut(one, other) || is_cut(other, one);
            }
        }
    }

    pub(crate) fn next_event(&self) -> Nanos {
        self.coming.keys().next().map_or(Nanos::NEVER, |key| key.0)
    }

    /// Moves on to `now`, and gives `wake` each engine that has an event.
    pub(crate) fn advance(&mut self, now: Nanos, mut wake: impl FnMut(Post)) {
        self.now = now;
        while let Some(first) = self.coming.first_entry().filter(|it| it.key().0 <= now) {
            let ((life, id), event) = first.remove();
            if let Some(post) = self.engines.get(&life) {
                self.arrived.entry(life).or_default().push((id, event));
                wake(*post);
            }
        }
    }

    fn happens(&mut self, rate: u32) -> bool {
        rate > 0 && self.random.u32(..1000) < rate
    }

    fn post(&mut self, at: Nanos, end: End, event: StreamEvent) {
        self.last += 1;
        self.coming.insert((at, self.last), (end, event));
    }

    fn connect(&mut self, writer: End, path: StreamPath, offer: &Offer) {
        let soon = self.now + LATENCY * 3;
        let is_blocked = self.happens(self.faults.blocking);
        let reader = self.cookies.remove(&offer.cookie).filter(|_| !is_blocked);
        let Some(reader) = reader else {
            if self.random.bool() {
                self.post(soon, writer, StreamEvent::Failed(Obstacle::Refused));
            }
            return;
        };
        for end in [writer, reader] {
            self.by_end.insert(end, self.connections.len());
            let skew = Nanos(self.random.u64(..50_000));
            self.post(soon + skew, end, StreamEvent::Connected);
        }
        self.connections.push(Connection {
            ends: [writer, reader],
            chunks: VecDeque::new(),
            held: 0,
            is_local: path == StreamPath::Local,
            is_stalled: false,
            is_reset: false,
            owes_room: false,
            last_write: Vec::new(),
        });
    }

    fn write(&mut self, end: End, mut bytes: Vec<u8>) -> Option<usize> {
        let (index, faults) = (*self.by_end.get(&end)?, self.faults);
        let connection = &mut self.connections[index];
        let room = faults
            .buffer
            .unwrap_or(BUFFER)
            .saturating_sub(connection.held);
        connection.owes_room = bytes.len() > room;
        bytes.truncate(room);
        connection.held += bytes.len();
        let taken = (!connection.is_reset).then_some(bytes.len())?;
        if taken == 0 {
            return Some(0);
        }
        connection.last_write = bytes[..taken.min(Header::LEN)].to_vec();
        if !connection.is_local && self.happens(faults.corruption) {
            bytes[self.random.usize(..taken)] ^= 1 << self.random.u8(..8);
        }
        let (stalls, resets) = (self.happens(faults.stalling), self.happens(faults.resets));
        if stalls || resets || self.happens(faults.cutting) {
            let rest = bytes.split_off(self.random.usize(..taken));
            self.carry(index, std::mem::replace(&mut bytes, rest));
        }
        self.connections[index].is_stalled |= stalls || resets;
        self.carry(index, bytes);
        if resets {
            self.connections[index].is_reset = true;
            for end in self.connections[index].ends {
                let at = self.now + Nanos(self.random.u64(..100_000));
                self.post(at, end, StreamEvent::Failed(Obstacle::Broken));
            }
        }
        Some(taken)
    }

    /// A stream passes four bytes a nanosecond.
    fn carry(&mut self, index: usize, bytes: Vec<u8>) {
        let mut at = self.now + LATENCY;
        if self.happens(self.faults.delay) {
            at += Nanos(self.random.u64(..2_000_000));
        }
        let connection = &mut self.connections[index];
        if !connection.is_stalled {
            let last = connection
                .chunks
                .back()
                .map_or(at, |(last, _)| *last + LATENCY);
            let (at, reader) = (
                at.max(last) + Nanos(bytes.len() as u64 / 4),
                connection.ends[1],
            );
            connection.chunks.push_back((at, bytes));
            self.post(at, reader, StreamEvent::Ready);
        }
    }

    fn read(&mut self, end: End, most: usize) -> Option<Vec<u8>> {
        let connection = &mut self.connections[*self.by_end.get(&end)?];
        let mut bytes = Vec::new();
        while let Some((_, chunk)) = connection.chunks.front_mut().filter(|it| it.0 <= self.now) {
            bytes.extend(chunk.drain(..chunk.len().min(most - bytes.len())));
            if !chunk.is_empty() {
                break;
            }
            connection.chunks.pop_front();
        }
        connection.held -= bytes.len();
        if !bytes.is_empty() && std::mem::take(&mut connection.owes_room) {
            let writer = connection.ends[0];
            self.post(self.now + LATENCY, writer, StreamEvent::Ready);
        }
        Some(bytes)
    }

    fn close(&mut self, end: End) {
        self.cookies.retain(|_, reader| *reader != end);
        let Some(index) = self.by_end.remove(&end) else {
            return;
        };
        let [writer, reader] = self.connections[index].ends;
        if end == reader || self.connections[index].is_local {
            self.connections[index].chunks.clear();
        }
        if !self.connections[index].is_stalled && !self.happens(self.faults.silent_closing) {
            let other = if end == writer { reader } else { writer };
            self.post(
                self.now + LATENCY,
                other,
                StreamEvent::Failed(Obstacle::Broken),
            );
        }
    }
}

struct Sockets {
    network: SharedStreams,
    life: u64,
}

impl Streams for Sockets {
    fn listen(&mut self, id: StreamId, _: StreamPath) -> Result<(), Obstacle> {
        let (mut network, end) = (self.network.lock(), (self.life, id));
        let offer = Offer {
            cookie: network.random.u128(..).to_le_bytes(),
            ..Offer::default()
        };
        network.cookies.insert(offer.cookie, end);
        let soon = network.now + LATENCY;
        network.post(soon, end, StreamEvent::Listening(offer));
        Ok(())
    }

    fn connect(&mut self, id: StreamId, path: StreamPath, offer: &Offer) -> Result<(), Obstacle> {
        self.network.lock().connect((self.life, id), path, offer);
        Ok(())
    }

    fn write(&mut self, id: StreamId, pieces: &[Source<'_>]) -> Option<usize> {
        let mut bytes = Vec::new();
        pieces.iter().for_each(|piece| piece.append_to(&mut bytes));
        self.network.lock().write((self.life, id), bytes)
    }

    fn lend(&mut self, id: StreamId, bytes: Source<'_>) -> Option<usize> {
        self.write(id, &[bytes])
    }

    fn read(&mut self, id: StreamId, first: Option<Span<'_>>, rest: &mut [u8]) -> Option<usize> {
        let placed = first.map_or(0, Span::len);
        let bytes = self
            .network
            .lock()
            .read((self.life, id), placed + rest.len())?;
        first.inspect(|first| first.write(&bytes[..]));
        Source::from(&bytes[..]).split(placed).1.read(rest);
        Some(bytes.len())
    }

    fn round_trip(&self, _: StreamId) -> Nanos {
        LATENCY * 2
    }

    fn close(&mut self, id: StreamId) {
        self.network.lock().close((self.life, id));
    }

    fn poll(&mut self, _: Nanos, events: &mut Vec<(StreamId, StreamEvent)>) {
        events.extend(
            self.network
                .lock()
                .arrived
                .remove(&self.life)
                .unwrap_or_default(),
        );
    }
}

impl Drop for Sockets {
    fn drop(&mut self) {
        let mut network = self.network.lock();
        let ends = network.by_end.keys().chain(network.cookies.values());
        let own: Vec<_> = ends.copied().filter(|end| end.0 == self.life).collect();
        own.into_iter().for_each(|end| network.close(end));
        network.engines.remove(&self.life);
    }
}
