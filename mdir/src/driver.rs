//! What passes between a node and whatever drives it.

use std::time::Duration;

use mbcf_proto::NodeId;

use crate::Response;

/// A node's identity and limits.
#[derive(Clone, Debug)]
pub struct Config {
    /// Its number.
    pub node: NodeId,
    /// Random, and different at every start.
    pub boot: u64,
    /// When it started, by the clock of every `now`.
    pub started: Duration,
    /// The same moment, as the time since 1970.
    pub started_on: Duration,
    /// How long the transport tries to deliver a message.
    pub peer_timeout: Duration,
    /// Whether its announcements reach nodes that it does not know.
    pub has_broadcast: bool,
    /// The most entries that one user may have on it.
    pub user_limit: usize,
    /// The most bytes that it keeps of other nodes' entries.
    pub cache_limit: usize,
}

/// Whoever makes requests and owns entries. A driver never uses a number twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Client(pub u64);

/// A client, and its user.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// The client.
    pub client: Client,
    /// Its user.
    pub uid: u32,
}

/// Something for the driver to do, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Deliver a message, then call [`Node::sent`](crate::Node::sent). It must not arrive after
    /// the next one to that node.
    Send(NodeId, Vec<u8>),
    /// Do something for a client.
    ClientAction(ClientAction),
}

/// Something for the driver to do for a client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ClientAction {
    /// Answer a client's request.
    Reply(Client, Response),
    /// Store a 64-bit word in a client's memory, before any more of that is read.
    Seal {
        /// The client.
        client: Client,
        /// The word's logical address.
        addr: u64,
        /// Its value.
        word: u64,
    },
}
