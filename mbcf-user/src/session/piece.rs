//! An operation in the form in which it takes a slot.

use mbcf_proto::layout::Descriptor;
use mbcf_proto::{Command, Flags, MAX_RECORD};
use mbcf_shm::port::INLINE;

use crate::{Error, PBox, Result};

/// One slot's worth of an operation.
#[derive(Clone, Copy)]
pub(crate) struct Piece<'a> {
    pub command: Command,
    pub descriptor: &'a Descriptor,
    pub len: usize,
    /// Data to copy into the port.
    pub bytes: Option<mbcf_shm::Source<'a>>,
    /// Whether the result comes back through the port.
    pub fetches: bool,
}

impl<'a> Piece<'a> {
    /// The whole of an operation, which fits a slot unless it [`is_long`](Self::is_long).
    #[inline]
    pub fn whole(pbox: &'a PBox<'_>) -> Self {
        Self {
            command: pbox.command,
            descriptor: &pbox.descriptor,
            len: pbox.descriptor.len as usize,
            bytes: pbox.payload.source().filter(|_| pbox.op().sends_data()),
            fetches: pbox.fetches && pbox.descriptor.result == 0,
        }
    }

    /// Whether more would have to pass through the port than a staging buffer holds.
    #[inline]
    pub fn is_long(&self) -> bool {
        self.len > MAX_RECORD && (self.bytes.is_some() || self.fetches)
    }

    /// Fails if it [`is_long`](Self::is_long), for a call that can take only one slot.
    #[inline]
    pub fn check_short(&self) -> Result<()> {
        if self.is_long() {
            return Err(Error::invalid(
                "more than 64 KiB of unexported memory cannot be sent in a chain or without waiting; use a slice of a region",
            ));
        }
        Ok(())
    }

    /// Whether it needs a staging buffer.
    #[inline]
    pub fn is_staged(&self) -> bool {
        (self.bytes.is_some() && self.len > INLINE) || (self.fetches && self.len > 8)
    }

    /// Asks for an answer at once, as a caller who waits wants.
    #[inline]
    pub fn answered(mut self) -> Self {
        if !self.command.flags.contains(Flags::NO_FLOW_CONTROL) {
            self.command.flags |= Flags::STAT;
        }
        self
    }
}
