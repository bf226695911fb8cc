//! The messages that no receive has matched.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, PoisonError};

use mbcf_user::raw::lock;

use super::list::{Key, List, Position, SCAN};
use crate::Message;
use crate::record::Serial;
use crate::selector::{Class, PeerIndex, Selector};

/// How many classes have an index at a time: twice as many as an MPI uses for tagged messages.
const INDEXES: usize = 8;

/// Where the bytes of a message are.
pub(crate) enum Body {
    Here(Vec<u8>),
    /// With the sender or on their way, for the transfer of this number.
    Transfer(Serial),
}

/// A message that has been taken out of matching, for
/// [`receive_claimed`](crate::Endpoint::receive_claimed) or [`discard`](crate::Endpoint::discard)
/// on the same endpoint.
#[must_use = "a sender waits until its message is received or discarded"]
pub struct Claim {
    source: PeerIndex,
    pub(crate) message: Message,
    pub(crate) body: Body,
}

impl Claim {
    pub(crate) fn new(source: PeerIndex, message: Message, body: Body) -> Self {
        Self {
            source,
            message,
            body,
        }
    }

    /// What was claimed.
    pub fn message(&self) -> Message {
        self.message
    }

    fn selector_in(&self, class: &Class) -> Option<Selector> {
        class.selector_for(self.source, self.message.envelope.tag)
    }
}

impl fmt::Debug for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Claim({:?})", self.message)
    }
}

/// The messages before the position `end`, by the selector of one class that accepts each.
struct Index {
    class: Class,
    entries: BTreeMap<(Selector, Position), Key>,
    end: Position,
}

#[derive(Default)]
pub(crate) struct Unexpected {
    /// In the order of their arrival, whoever sent them.
    list: List<Claim>,
    /// The one that was used last comes last. They are behind a lock because a probe builds them,
    /// and has no exclusive access.
    indexes: Mutex<Vec<Index>>,
}

impl Unexpected {
    pub fn push(&mut self, claim: Claim) {
        self.list.push(claim);
    }

    /// The first message that `selector` accepts.
    pub fn peek(&self, selector: &Selector) -> Option<Message> {
        Some(self.list[self.find(selector)?].message)
    }

    /// Removes that message.
    #[inline]
    pub fn take(&mut self, selector: &Selector) -> Option<Claim> {
        if self.list.len() == 0 {
            return None;
        }
        let (position, claim) = self.list.remove(self.find(selector)?);
        let indexes = self.indexes.get_mut();
        for index in indexes.unwrap_or_else(PoisonError::into_inner) {
            if position < index.end
                && let Some(selector) = claim.selector_in(&index.class)
            {
                index.entries.remove(&(selector, position));
            }
        }
        Some(claim)
    }

    fn find(&self, selector: &Selector) -> Option<Key> {
        for (key, claim) in self.list.iter().take(SCAN) {
            if selector.accepts(claim.source, claim.message.envelope.tag) {
                return Some(key);
            }
        }
        if self.list.len() <= SCAN {
            return None;
        }
        self.look_up(*selector)
    }

    fn look_up(&self, selector: Selector) -> Option<Key> {
        let mut indexes = lock(&self.indexes);
        let class = selector.class();
        let mut index = match indexes.iter().position(|index| index.class == class) {
            Some(at) => indexes.remove(at),
            None => Index {
                class,
                entries: BTreeMap::new(),
                end: 0,
            },
        };
        for (key, position, claim) in self.list.since(index.end) {
            let selector = claim.selector_in(&class);
            index
                .entries
                .extend(selector.map(|it| ((it, position), key)));
        }
        index.end = self.list.end();
        let mut all = index
            .entries
            .range((selector, 0)..(selector, Position::MAX));
        let first = all.next().map(|(_, key)| *key);
        if indexes.len() == INDEXES {
            indexes.remove(0);
        }
        indexes.push(index);
        first
    }
}
