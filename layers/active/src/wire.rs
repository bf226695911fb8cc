//! The records of a call. Requests go the way that their link was made, and replies come back.

use mbcf_mailbox::LinkId;
use zerocopy::little_endian::U32;
use zerocopy::{Immutable, IntoBytes, KnownLayout, TryFromBytes, Unaligned};

use crate::{MAX_CALLS, Reason};

/// The most payload in one record.
pub(crate) const PIECE: usize = mbcf_mailbox::MAX_BODY - size_of::<Head>();

/// How far a reply may run ahead of its reader: a link's whole window, so that one reply can fill that.
pub(crate) const REPLY_WINDOW: usize = 256 * 1024;

/// A call's number among those that are open on its link. It is free again after the server's last
/// word on the call, and whatever the client still says of the call is ignored.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, TryFromBytes, IntoBytes, Immutable, Unaligned,
)]
#[repr(transparent)]
pub(crate) struct Slot(pub u8);

impl Slot {
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A call as its server knows it.
pub(crate) type Call = (LinkId, Slot);

/// A handler's number in its endpoint. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct HandlerId(pub u32);

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(u8)]
pub(crate) enum Kind {
    /// The first piece of a request. The value is the handler.
    Request = 1,
    /// A later piece of a request, or any piece of a reply.
    Piece = 2,
    /// The client has read as many more bytes of the reply as the value says.
    Credit = 3,
    /// The client has lost interest.
    Cancel = 4,
    /// The server's last word, if the endpoint has no such handler,
    NoHandler = 5,
    /// if the request is too long to gather,
    TooLarge = 6,
    /// or if the handler failed or was cancelled. The payload is the text.
    Refused = 7,
}

impl Kind {
    /// The kind and payload that carry a server's reason.
    pub fn of(reason: &Reason) -> (Self, &str) {
        match reason {
            Reason::NoHandler => (Self::NoHandler, ""),
            Reason::TooLarge => (Self::TooLarge, ""),
            Reason::Refused(text) => (Self::Refused, text),
            _ => (Self::Refused, ""),
        }
    }

    /// The inverse of [`Kind::of`].
    pub fn reason(self, payload: &[u8]) -> Option<Reason> {
        match self {
            Self::NoHandler => Some(Reason::NoHandler),
            Self::TooLarge => Some(Reason::TooLarge),
            Self::Refused => Some(Reason::Refused(String::from_utf8_lossy(payload).into())),
            Self::Request | Self::Piece | Self::Credit | Self::Cancel => None,
        }
    }
}

#[derive(Clone, Copy, Debug, TryFromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Head {
    pub kind: Kind,
    /// Whether this piece ends the request or the reply.
    pub last: bool,
    pub slot: Slot,
    pub value: U32,
}

impl Head {
    #[inline]
    pub fn new(kind: Kind, slot: Slot, last: bool, value: u32) -> Self {
        Self {
            kind,
            last,
            slot,
            value: value.into(),
        }
    }

    /// A record's head and payload.
    #[inline]
    pub fn parse(record: &[u8]) -> Option<(Self, &[u8])> {
        let parsed = Self::try_read_from_prefix(record).ok();
        parsed.filter(|(head, _)| head.slot.index() < MAX_CALLS)
    }
}

/// The peer has broken the rules above, and its link must go.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Violation;
