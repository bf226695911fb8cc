//! What an engine asks of whatever carries its streams.

use mbcf_proto::link::{Address, Rail};
use mbcf_proto::stream::{Obstacle, Offer};
use mbcf_shm::{Source, Span};

use crate::Nanos;

/// Names one of an engine's streams. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u64);

/// What has happened to a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamEvent {
    /// It is waited for, as the offer says.
    Listening(Offer),
    /// Its connection is made, and the cookie has passed.
    Connected,
    /// It can be read or written again, after a call that fell short.
    Ready,
    /// It could not be made, or has ended.
    Failed(Obstacle),
}

/// Which way a stream goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamPath {
    /// Through an interface.
    Network(Rail),
    /// To another lane of the node. Such a stream damages nothing, and gives no more bytes once its
    /// writer has closed it.
    Local,
}

impl From<Address> for StreamPath {
    fn from(address: Address) -> Self {
        match address.is_neighbour() {
            true => Self::Local,
            false => Self::Network(address.rail()),
        }
    }
}

/// An engine's sockets. No call blocks, and each stream is either read or written.
pub trait Streams: Send {
    /// Starts to wait for a stream to read.
    fn listen(&mut self, id: StreamId, path: StreamPath) -> Result<(), Obstacle>;

    /// Starts to connect a stream to write.
    fn connect(&mut self, id: StreamId, path: StreamPath, offer: &Offer) -> Result<(), Obstacle>;

    /// Writes as much of the pieces as there is room for. Returns how many bytes that was, or
    /// `None` if the stream has ended.
    fn write(&mut self, id: StreamId, pieces: &[Source<'_>]) -> Option<usize>;

    /// As [`Streams::write`] on a local stream, for bytes that stay as they are until the peer has
    /// acknowledged them or the stream is closed, and so need not be copied.
    fn lend(&mut self, id: StreamId, bytes: Source<'_>) -> Option<usize>;

    /// Reads what has come into `first`, and then into `rest`. Returns how many bytes that was, or
    /// `None` if the stream has ended.
    fn read(&mut self, id: StreamId, first: Option<Span<'_>>, rest: &mut [u8]) -> Option<usize>;

    /// The round trip of a stream that is written, as TCP has measured it, or 0.
    fn round_trip(&self, id: StreamId) -> Nanos;

    /// Ends a stream in any state, and drops what it has not delivered.
    fn close(&mut self, id: StreamId);

    /// Appends what has happened since the last call.
    fn poll(&mut self, now: Nanos, events: &mut Vec<(StreamId, StreamEvent)>);
}
