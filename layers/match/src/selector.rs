//! A pattern in the form that matching uses.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Pattern;

/// A peer's place in its endpoint's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PeerIndex(pub u32);

/// The tags that a pattern accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Tags {
    /// 1, or 0 to accept only messages with no tag.
    tagged: u64,
    /// The bits that are compared, and what they must be.
    mask: u64,
    bits: u64,
}

impl Tags {
    #[inline]
    pub fn accepts(&self, tag: Option<u64>) -> bool {
        self.tagged == u64::from(tag.is_some()) && tag.unwrap_or(0) & self.mask == self.bits
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Selector {
    pub tags: Tags,
    pub source: Option<PeerIndex>,
}

/// What selectors have in common that differ only in their source and their tag's bits.
///
/// Of each class, at most one selector accepts a given message, so either can be looked up by the
/// other. MPI uses a handful of classes: one source or any, and one tag or any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Class(Selector);

impl Selector {
    /// `source` stands for the pattern's own.
    #[inline]
    pub fn new(pattern: &Pattern, source: Option<PeerIndex>) -> Self {
        let mask = pattern.tag.map_or(0, |_| !pattern.ignore);
        let tags = Tags {
            tagged: pattern.tag.is_some().into(),
            mask,
            bits: pattern.tag.unwrap_or(0) & mask,
        };
        Self { tags, source }
    }

    #[inline]
    pub fn accepts(&self, source: PeerIndex, tag: Option<u64>) -> bool {
        self.tags.accepts(tag) && self.source.is_none_or(|own| own == source)
    }

    /// Whether one message could match both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let (own, tags) = (self.tags, other.tags);
        let sources = self.source.zip(other.source);
        own.tagged == tags.tagged
            && (own.bits ^ tags.bits) & own.mask & tags.mask == 0
            && sources.is_none_or(|(own, other)| own == other)
    }

    pub fn class(&self) -> Class {
        Class(self.like(PeerIndex(0), 0))
    }

    fn like(&self, source: PeerIndex, tag: u64) -> Self {
        let bits = tag & self.tags.mask;
        Self {
            tags: Tags { bits, ..self.tags },
            source: self.source.map(|_| source),
        }
    }
}

impl Class {
    /// Its selector that accepts a message, if it has one.
    pub fn selector_for(&self, source: PeerIndex, tag: Option<u64>) -> Option<Selector> {
        Some(self.0.like(source, tag.unwrap_or(0))).filter(|it| it.accepts(source, tag))
    }
}
