//! What a task and its daemon say over the Unix socket. Each message is one packet.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Changes whenever these messages or the layout of a port do.
pub const VERSION: u32 = 4;

/// Where the daemon listens unless told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/mbcf/mbcfd.sock";

/// The environment variable that names another socket.
pub const SOCKET_VARIABLE: &str = "MBCF_SOCKET";

/// A task's request.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Ask {
    /// [`VERSION`].
    pub version: u32,
    /// One of the constants of this type.
    pub what: u32,
    /// A region's logical address.
    pub addr: u64,
    /// Its length.
    pub len: u64,
    /// Its rights.
    pub rights: u64,
}

impl Ask {
    /// Become a task of the daemon. The answer brings the port, the bell and the event socket.
    pub const ATTACH: u32 = 1;
    /// Become a task with a lane of its own. The answer brings the lane's socket, its doorbell,
    /// the node memory and the lane's status page.
    pub const ATTACH_DIRECT: u32 = 2;
    /// Map the memfd that comes with this message.
    pub const EXPORT: u32 = 3;
    /// Change a region's rights.
    pub const PROTECT: u32 = 4;
    /// Unmap a region.
    pub const WITHDRAW: u32 = 5;
    /// Describe the node, as JSON, in a memfd of [`Answer::len`] bytes.
    pub const REPORT: u32 = 6;
    /// End the task. Once this is answered, no peer can reach its memory.
    pub const DETACH: u32 = 7;
    /// Take `addr` as the task's key.
    pub const SET_KEY: u32 = 8;
    /// Pass the rest of the packet to the directory. Its response follows the answer.
    pub const DIRECTORY: u32 = 9;
    /// With an `addr` of 0, ask the direct lanes for their figures. The answer's `task` is how many
    /// are yet to give them, and its `len` is the `addr` with which to learn that again.
    pub const SURVEY: u32 = 10;
    /// As REPORT, for the key and regions of the task `addr`. This and the next three are for that
    /// task's user and root.
    pub const INSPECT: u32 = 11;
    /// Stop delivery to the task `addr`.
    pub const STOP: u32 = 12;
    /// Resume it.
    pub const RESUME: u32 = 13;
    /// Detach the task `addr`.
    pub const EVICT: u32 = 14;
    /// Give a region's rights to one task alone: the low half of `len`, on the node in its high half.
    pub const RESTRICT: u32 = 20;
    /// Let WRITE_N into a region, which now has a handler.
    pub const NOTIFY: u32 = 21;

    /// For a task with a lane: the answer brings a socket on which it can ask for TCP streams.
    pub const STREAMS: u32 = 22;
    /// Try for a stream to the daemon of node `addr`, so that the report shows how that went.
    pub const TRY_STREAM: u32 = 23;
    /// Have the task wait `addr` milliseconds for a silent peer, if that is longer than usual.
    pub const SET_PEER_TIMEOUT: u32 = 24;

    /// In the `rights` of ATTACH and ATTACH_DIRECT: the task wants no privilege, even if it is root's.
    pub const UNPRIVILEGED: u64 = 1;

    /// A request with no arguments.
    pub fn new(what: u32) -> Self {
        Self {
            version: VERSION,
            what,
            ..Self::default()
        }
    }
}

/// The daemon's answer. A refusal is followed, in the same packet, by its reason in UTF-8.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Answer {
    /// 0, or one of the constants of this type.
    pub refusal: u32,
    /// The daemon's node.
    pub node: u32,
    /// The task's number.
    pub task: u32,
    /// The task's key.
    pub key: u32,
    /// The cluster's digest.
    pub cluster: u32,
    /// How long a silent peer is waited for, in milliseconds.
    pub peer_timeout_ms: u32,
    /// The task's user, as the daemon sees it.
    pub uid: u32,
    /// Non-zero if the task may send kernel commands.
    pub privileged: u32,
    /// The length of a report.
    pub len: u64,
}

impl Answer {
    /// The request made no sense, or the versions differ.
    pub const INVALID: u32 = 1;
    /// The caller may not have what it asked for.
    pub const FORBIDDEN: u32 = 2;
    /// A limit has been reached.
    pub const EXHAUSTED: u32 = 3;

    /// The most bytes in an answer, with whatever follows it.
    pub const MAX_LEN: usize = 9 * 1024;
}
