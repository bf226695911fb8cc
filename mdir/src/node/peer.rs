//! What we know of another node, and what we still have to tell it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::message::{Epoch, Item, Ticket};
use crate::{Entry, Name};

/// How far a session has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    /// The node does not answer, and nothing waits for it.
    #[default]
    Lost,
    /// It has not answered yet.
    Meeting,
    /// It is telling us what it has.
    Syncing,
    /// Our cache of its entries is whole.
    Synced,
}

/// Something to tell a peer.
#[derive(Debug)]
pub(super) enum Note {
    /// Whatever is true of this key when the message is made.
    State(Name),
    Item(Box<Item>),
    /// Not sent: the wait is over for this peer when the notes before this have been delivered.
    Mark(Ticket),
}

/// A message, kept until it has been delivered.
#[derive(Debug)]
pub(super) struct UnackedMessage {
    pub bytes: Vec<u8>,
    pub marks: Vec<Ticket>,
    pub made_at: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Peer {
    pub stage: Stage,
    pub ours: Epoch,
    pub theirs: Epoch,
    /// Its entries that concern us. `None` is an ID of ours that it is claiming.
    pub cache: BTreeMap<Name, Option<Entry>>,
    pub cache_bytes: usize,
    /// Some of its entries have found no room in the cache.
    pub is_partly_cached: bool,
    pub notes: VecDeque<Note>,
    /// While we are telling it all our keys: the last one so far.
    pub listing: Option<Option<Name>>,
    /// It must hear from us even if there is nothing to tell.
    pub owed_greeting: bool,
    /// Greetings that it has taken and not answered.
    pub unanswered_greetings: u32,
    pub unacked: Option<UnackedMessage>,
    /// The transport has a message, and has not said what became of it.
    pub in_flight: bool,
    /// When the transport last said.
    pub sent_at: Duration,
}

impl Peer {
    pub fn new(stage: Stage, ours: Epoch, now: Duration) -> Self {
        Self {
            stage,
            ours,
            owed_greeting: stage != Stage::Lost,
            sent_at: now,
            ..Self::default()
        }
    }

    pub fn is_lost(&self) -> bool {
        self.stage == Stage::Lost
    }

    /// Whether it has yet to tell us all that it has.
    pub fn is_syncing(&self) -> bool {
        matches!(self.stage, Stage::Meeting | Stage::Syncing)
    }

    /// Whether each of us knows the other's epoch, or will from the next message.
    pub fn has_answered(&self) -> bool {
        matches!(self.stage, Stage::Syncing | Stage::Synced)
    }

    pub fn has_news(&self) -> bool {
        self.owed_greeting
            || (self.has_answered() && (!self.notes.is_empty() || self.listing.is_some()))
    }
}
