//! What a message is labelled with, and what a receive accepts.

use crate::Address;

/// A message that has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Who sent it.
    pub source: Address,
    /// Its label.
    pub envelope: Envelope,
    /// Its length as sent.
    pub len: usize,
}

/// The label of a message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Envelope {
    /// Its tag. Messages without one match only [`Pattern::untagged`].
    pub tag: Option<u64>,
    /// A word that reaches the receiver outside the buffer.
    pub data: Option<u64>,
    /// Whether the send completes only once the receiving endpoint has the message.
    pub confirmed: bool,
}

impl Envelope {
    /// With a tag.
    #[inline]
    pub fn tag(tag: u64) -> Self {
        Self {
            tag: Some(tag),
            ..Self::default()
        }
    }

    /// With no tag.
    #[inline]
    pub fn untagged() -> Self {
        Self::default()
    }

    /// Sets [`Envelope::data`].
    #[must_use]
    pub fn with_data(mut self, data: u64) -> Self {
        self.data = Some(data);
        self
    }

    /// Sets [`Envelope::confirmed`].
    #[must_use]
    pub fn confirmed(mut self) -> Self {
        self.confirmed = true;
        self
    }
}

/// The messages that a receive or a probe accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern {
    pub(crate) source: Option<Address>,
    pub(crate) tag: Option<u64>,
    pub(crate) ignore: u64,
}

impl Pattern {
    /// Those with this tag, from any source.
    #[inline]
    pub fn tag(tag: u64) -> Self {
        Self {
            tag: Some(tag),
            ..Self::untagged()
        }
    }

    /// Those with no tag, from any source.
    #[inline]
    pub fn untagged() -> Self {
        Self {
            source: None,
            tag: None,
            ignore: 0,
        }
    }

    /// Leaves the bits of `mask` out when tags are compared.
    #[inline]
    #[must_use]
    pub fn ignoring(mut self, mask: u64) -> Self {
        self.ignore = mask;
        self
    }

    /// Only from this endpoint.
    #[inline]
    #[must_use]
    pub fn from(mut self, source: Address) -> Self {
        self.source = Some(source);
        self
    }
}
