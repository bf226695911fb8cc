//! One engine's sockets, which it gets from the broker.

use std::cell::OnceCell;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use mbcf_engine::{Nanos, StreamEvent, StreamId, StreamPath, Streams};
use mbcf_os::link::splice::Splicer;
use mbcf_os::link::tcp::{Stream, descriptor_limit};
use mbcf_os::poll::Poller;
use mbcf_os::socket::Connection;
use mbcf_proto::stream::{Obstacle, Offer};
use mbcf_shm::{Source, Span};
use rustc_hash::FxHashMap;

use super::message::Message;

/// The most streams that an engine reads, and the most that it writes, however many peers it has.
const MAX_STREAMS: u64 = 256;

/// Each direction gets at most this share of the process's descriptors.
const DESCRIPTOR_SHARE: u64 = 8;

/// Looking at the sockets is a system call. It is made at every turn for this long after an event,
/// which covers the pauses within a transfer, and otherwise at this interval.
const ATTENTION: Nanos = Nanos::micros(500);
const IDLE_INTERVAL: Nanos = Nanos::micros(5);

/// No stream has this number.
const BROKER: u64 = 0;

#[derive(Clone, Copy)]
enum Direction {
    Read,
    Write,
}

struct Entry {
    direction: Direction,
    is_local: bool,
    /// There is none until the broker has passed it.
    stream: Option<Stream>,
}

pub(crate) struct Sockets {
    broker: Connection,
    poller: Poller,
    /// It is tried for when first needed, and kept while there are streams.
    splicer: OnceCell<Option<Splicer>>,
    entries: FxHashMap<StreamId, Entry>,
    /// How many more streams there may be, by direction.
    room: [u64; 2],
    active_until: Nanos,
    poll_at: Nanos,
}

impl Sockets {
    pub fn new(broker: Connection) -> io::Result<Self> {
        Ok(Self {
            broker,
            poller: Poller::new()?,
            splicer: OnceCell::new(),
            entries: FxHashMap::default(),
            room: [MAX_STREAMS.min(descriptor_limit() / DESCRIPTOR_SHARE); 2],
            active_until: Nanos(0),
            poll_at: Nanos(0),
        })
    }

    fn request(&mut self, message: Message, direction: Direction) -> Result<(), Obstacle> {
        let room = &mut self.room[direction as usize];
        if *room == 0 || message.send(&self.broker, &[]).is_err() {
            return Err(Obstacle::Limit);
        }
        if self.entries.is_empty() {
            let watched = self.poller.add(&self.broker, BROKER);
            watched.map_err(|_| Obstacle::Limit)?;
        }
        *room -= 1;
        let entry = Entry {
            direction,
            is_local: message.detail == Message::LOCAL,
            stream: None,
        };
        self.entries.insert(StreamId(message.id), entry);
        Ok(())
    }

    fn stream(&self, id: StreamId) -> Option<&Stream> {
        self.entries.get(&id)?.stream.as_ref()
    }

    #[cold]
    fn hear_broker(&mut self, events: &mut Vec<(StreamId, StreamEvent)>) {
        loop {
            let mut fds = Vec::new();
            let message = match Message::receive(&self.broker, &mut fds) {
                Ok(message) => message,
                // The process has no descriptor to spare. The stream times out.
                Err(error) if error.kind() == ErrorKind::InvalidData => continue,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(_) => return self.poller.remove(&self.broker),
            };
            let id = StreamId(message.id);
            let event = match (message.what, fds.pop()) {
                (Message::LISTENING, _) => StreamEvent::Listening(message.offer),
                (Message::CONNECTED, Some(fd)) => match self.adopt(id, fd.into()) {
                    Some(()) => StreamEvent::Connected,
                    None => StreamEvent::Failed(Obstacle::Limit),
                },
                _ => {
                    let obstacle = Obstacle::from_code(message.detail.into());
                    StreamEvent::Failed(obstacle.unwrap_or(Obstacle::Refused))
                }
            };
            events.push((id, event));
        }
    }

    fn adopt(&mut self, id: StreamId, stream: Stream) -> Option<()> {
        let entry = self.entries.get_mut(&id)?;
        let watched = match entry.direction {
            Direction::Read => self.poller.add_edge(&stream, id.0),
            Direction::Write => self.poller.add_writer(&stream, id.0),
        };
        watched.ok()?;
        entry.stream = Some(stream);
        Some(())
    }
}

impl Streams for Sockets {
    fn listen(&mut self, id: StreamId, path: StreamPath) -> Result<(), Obstacle> {
        self.request(Message::request(Message::LISTEN, id, path), Direction::Read)
    }

    fn connect(&mut self, id: StreamId, path: StreamPath, offer: &Offer) -> Result<(), Obstacle> {
        let message = Message {
            offer: *offer,
            ..Message::request(Message::CONNECT, id, path)
        };
        self.request(message, Direction::Write)
    }

    fn write(&mut self, id: StreamId, pieces: &[Source<'_>]) -> Option<usize> {
        self.stream(id)?.write(pieces).ok()
    }

    fn lend(&mut self, id: StreamId, bytes: Source<'_>) -> Option<usize> {
        let lent = match self.splicer.get_or_init(|| Splicer::new().ok()) {
            Some(splicer) => splicer.lend(self.stream(id)?, bytes),
            None => Ok(0),
        };
        let lent = lent.inspect_err(|_| _ = self.splicer.take()).ok()?;
        // A short write must mean that the socket is full, so whatever is left is offered as a copy.
        match bytes.split(lent).1 {
            rest if rest.is_empty() => Some(lent),
            rest => Some(lent + self.write(id, &[rest])?),
        }
    }

    fn read(&mut self, id: StreamId, first: Option<Span<'_>>, rest: &mut [u8]) -> Option<usize> {
        let entry = self.entries.get(&id)?;
        let stream = entry.stream.as_ref()?;
        let len = stream.read(first, rest).ok()?;
        // A writer that has given up may have used its pages again, and no checksum would tell.
        (!(entry.is_local && len > 0 && stream.has_ended())).then_some(len)
    }

    fn round_trip(&self, id: StreamId) -> Nanos {
        let measured = self.stream(id).and_then(|stream| stream.round_trip().ok());
        measured.unwrap_or_default().into()
    }

    fn close(&mut self, id: StreamId) {
        let Some(entry) = self.entries.remove(&id) else {
            return;
        };
        self.room[entry.direction as usize] += 1;
        // An engine with no streams does not poll, so a late answer must not wake it.
        if self.entries.is_empty() {
            self.poller.remove(&self.broker);
            self.splicer.take();
        }
        match entry.stream {
            Some(stream) => {
                if entry.is_local {
                    stream.shut_down();
                }
                self.poller.remove(stream);
            }
            // If this is lost, the broker's own timeout does the same.
            None => _ = Message::new(Message::CANCEL, id.0).send(&self.broker, &[]),
        }
    }

    fn poll(&mut self, now: Nanos, events: &mut Vec<(StreamId, StreamEvent)>) {
        if now >= self.active_until && now < self.poll_at {
            return;
        }
        self.poll_at = now + IDLE_INTERVAL;
        for (token, has_ended) in self.poller.wait(Duration::ZERO) {
            self.active_until = now + ATTENTION;
            match (token, has_ended) {
                (BROKER, _) => self.hear_broker(events),
                (_, true) => events.push((StreamId(token), StreamEvent::Failed(Obstacle::Broken))),
                (_, false) => events.push((StreamId(token), StreamEvent::Ready)),
            }
        }
    }
}

impl AsFd for Sockets {
    /// It is readable when [`Streams::poll`] has something to report.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }
}
