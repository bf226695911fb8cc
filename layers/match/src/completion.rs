//! What an endpoint reports.

use std::fmt;

use crate::{Address, Buffer, Error, Message, WindowKey};

/// An operation that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion<T> {
    /// What the operation was started with.
    pub token: T,
    /// Its buffer. For a receive of many, the part that this message took.
    pub buffer: Buffer,
    /// Whether it succeeded.
    pub outcome: Result<(), Error>,
    /// The bytes that were sent, received, read or written.
    pub len: usize,
    /// The message that a receive matched.
    pub message: Option<Message>,
    /// For a receive of many: where in its buffer this message lies.
    pub offset: usize,
    /// False while more completions are to come for the same receive of many.
    pub last: bool,
}

impl<T> Completion<T> {
    #[inline]
    pub(crate) fn new(token: T, buffer: Buffer, outcome: Result<(), Error>) -> Self {
        Self {
            len: if outcome.is_ok() { buffer.len() } else { 0 },
            token,
            buffer,
            outcome,
            message: None,
            offset: 0,
            last: true,
        }
    }
}

/// A peer has written to a window and asked that its owner be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    /// Who wrote.
    pub source: Address,
    /// The word that it sent along.
    pub data: u64,
    /// The bytes written.
    pub len: usize,
    /// Whether it was an atomic operation.
    pub atomic: bool,
}

/// An access to one of its windows that an endpoint has carried out.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Served {
    pub key: WindowKey,
    /// Whether it gave bytes back, and whether it could change any.
    pub fetches: bool,
    pub modifies: bool,
}

/// Why a program may be kept waiting by a peer, with no operation failing to say so.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    /// It has another version of the protocol.
    Incompatible(Address),
    /// Its node has acknowledged nothing for seconds.
    Silent(Address),
    /// For seconds, it has held as many messages with no receive as it may.
    AtLimit(Address),
}

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Totals since an endpoint opened. They print as `name=value`, with spaces between.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Counters {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl fmt::Display for Counters {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&[$(format!("{}={}", stringify!($name), self.$name)),*].join(" "))
            }
        }
    };
}

counters! {
    /// Messages sent.
    messages,
    /// Their bytes that went in records, through a FIFO or a ring.
    fifo_bytes,
    /// Their bytes that went by remote write.
    write_bytes,
    /// Requests sent for receives that were posted first.
    requests_sent,
    /// Those that a long message answered.
    requests_used,
    /// Those that crossed a message on the way, and so were void.
    requests_crossed,
    /// The most bytes that have been held at once for messages with no receive.
    unexpected_peak,
    /// Records sent again because a FIFO was full.
    records_repeated,
    /// Records that went through a ring, to a peer of the same node.
    ring_records,
    /// Records that went from their frames into their receives, with no copy in the FIFO.
    consumed_records,
    /// Accesses to windows that were one MBCF command.
    direct_accesses,
    /// Those that the target's endpoint carried out.
    served_accesses,
}
