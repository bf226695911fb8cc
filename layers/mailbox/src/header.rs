//! What precedes the body of every record.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{Immutable, IntoBytes, KnownLayout, TryFromBytes, Unaligned};

/// A task can have four times as many operations of this size under way as of any larger one.
const MAX_RECORD: usize = 8 * 1024;

/// The most bytes in the body of a record.
pub const MAX_BODY: usize = MAX_RECORD - size_of::<Header>();

/// Room for any record.
#[derive(Debug)]
pub struct Buffer(pub(crate) Box<[u8; MAX_RECORD]>);

impl Default for Buffer {
    fn default() -> Self {
        Self(Box::new([0; MAX_RECORD]))
    }
}

/// All but `Data` are *notices*, which have no body, take no serial number and need no credit.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(u8)]
pub(crate) enum Kind {
    Data = 1,
    /// Gives credit, and shows whether the peer still has the link.
    Report = 2,
    /// The sender does not have the link.
    Reset = 3,
    /// The sender's mailbox is being dropped.
    Close = 4,
}

#[derive(Clone, Copy, Debug, TryFromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Header {
    pub kind: Kind,
    /// The link's first record may not have landed, so the receiver need not know the link.
    pub opening: bool,
    /// With the FIFO's own record of the sender, these two give the way back.
    pub key: U32,
    pub fifo: U64,
    /// The receiver's name for the link.
    pub link: U64,
    pub serial: U64,
    /// The next record that the sender expects.
    pub heard: U64,
}
