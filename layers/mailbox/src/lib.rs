//! Links between FIFOs, on which `mbcf-active` and `mbcf-group` are built. Programs use those.
//!
//! A [`Mailbox`] is one FIFO that all its peers share. A link joins two mailboxes, and carries
//! records both ways, once each and in order, until it ends. Both sides learn of its end, whether or
//! not they are sending. No call waits, so a layer keeps a progress loop of its own.
//!
//! `mbcf-link` keeps the order and the credit. What this crate adds is making links, ending them, and
//! noticing a peer that goes without a word.

#![forbid(unsafe_code)]

mod connection;
mod header;
mod mailbox;
mod unblock;

use mbcf_user::{Fault, Handle};

pub use header::{Buffer, MAX_BODY};
pub use mailbox::Mailbox;
pub use mbcf_link::Serial;
pub use unblock::unblock;

/// One side of a link. It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkId(u64);

impl LinkId {
    /// Whether it came from [`Mailbox::connect`], and not from a peer.
    #[inline]
    pub fn is_ours(self) -> bool {
        self.0 & 1 == 0
    }

    /// The peer's name for the same link. The two differ, as a mailbox may connect to itself.
    #[inline]
    fn opposite(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// What a mailbox has received. Each names a link, and the address of that link's other side.
#[derive(Debug)]
pub enum Event<'a> {
    /// The next record of a link, which may be a new one.
    Record(LinkId, Handle, &'a [u8]),
    /// A link has ended, after every record that arrived on it.
    Ended(LinkId, Handle, End),
}

/// How a link ended.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct End {
    /// Why.
    pub cause: Cause,
    /// The peer has certainly not received this record of ours, nor any later one.
    pub unseen: Serial,
}

/// Why a link ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The peer's mailbox has been dropped.
    Closed,
    /// The peer has given the link up, or has broken its rules.
    Reset,
    /// An operation on the peer's FIFO failed.
    Fault(Fault),
}

impl Cause {
    /// Whether the peer's mailbox is certainly gone for ever. Otherwise it may only be out of reach.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Closed | Self::Fault(Fault::NoSuchTask))
    }
}
