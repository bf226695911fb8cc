//! TCP streams, the second carrier of a channel's frames.
//!
//! The kernel charges for raw frames one by one, and cuts up a TCP stream almost for nothing. So a
//! large payload goes as *long frames* of up to 512 KiB on a stream, read from the sender's memory
//! and written into the target's. They have the channel's sequence numbers and are acknowledged
//! like any other frame, so order and exactly-once need no rules of their own.
//!
//! A stream carries frames one way. This module has the parts that know nothing of channels, and
//! `channel::stream` joins them to one.

mod io;
mod reader;
mod table;
mod writer;

pub use io::{StreamEvent, StreamId, StreamPath, Streams};
pub(crate) use reader::{Reader, check_plain};
pub(crate) use table::StreamTable;
pub(crate) use writer::{Writer, emit_plain};

/// The smallest that Linux has.
const PAGE: usize = 4096;

/// What guards the frames on a stream.
pub(crate) enum Protection {
    /// A CRC of each header, which is all that a stream within a node needs.
    Headers,
    /// That, and a checksum of the data.
    Checksums,
    Seals(crate::seal::StreamKey),
}

/// A stream can no longer be used.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Broken;
