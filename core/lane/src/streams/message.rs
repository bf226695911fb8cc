//! What an engine and the broker say to each other. Each message is one packet.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use mbcf_engine::{StreamId, StreamPath};
use mbcf_os::socket::Connection;
use mbcf_proto::stream::Offer;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Message {
    /// The engine's name for the stream.
    pub id: u64,
    /// One of the constants of this type.
    pub what: u16,
    /// The rail or `LOCAL` in a request, and the obstacle's code in `FAILED`.
    pub detail: u16,
    pub offer: Offer,
}

impl Message {
    /// Wait for a connection.
    pub const LISTEN: u16 = 1;
    /// Connect as the offer says.
    pub const CONNECT: u16 = 2;
    /// Do neither any longer.
    pub const CANCEL: u16 = 3;
    /// The broker waits as the offer says.
    pub const LISTENING: u16 = 4;
    /// The socket comes with this.
    pub const CONNECTED: u16 = 5;
    /// There will be no socket.
    pub const FAILED: u16 = 6;

    /// In place of a rail, for a stream within the node.
    pub const LOCAL: u16 = u16::MAX;

    /// A LISTEN or a CONNECT.
    pub fn request(what: u16, id: StreamId, path: StreamPath) -> Self {
        let detail = match path {
            StreamPath::Network(rail) => rail.0.into(),
            StreamPath::Local => Self::LOCAL,
        };
        Self {
            detail,
            ..Self::new(what, id.0)
        }
    }

    pub fn new(what: u16, id: u64) -> Self {
        Self {
            id,
            what,
            ..Self::new_zeroed()
        }
    }

    pub fn send(&self, connection: &Connection, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        connection.send(self.as_bytes(), fds)
    }

    /// The next one that waits. Any error but `WouldBlock` and `InvalidData` is for good.
    pub fn receive(connection: &Connection, fds: &mut Vec<OwnedFd>) -> io::Result<Self> {
        let mut message = Self::new_zeroed();
        match connection.receive(message.as_mut_bytes(), fds)? {
            len if len == size_of::<Self>() => Ok(message),
            _ => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }
}
