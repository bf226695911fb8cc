//! Members, and what they see.

use std::fmt;

use mbcf_user::{Handle, Key, NodeId, TaskId};
use serde::{Deserialize, Serialize};

/// One membership of a group, or an [`Outsider`](crate::Outsider). Joining again makes another.
///
/// It prints as `NODE:TASK:ADDRESS`. Its serialised form also holds its task's key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Member {
    node: u32,
    task: u32,
    mailbox: u64,
    key: u32,
}

impl Member {
    pub(crate) fn at(address: Handle) -> Self {
        Self {
            node: address.node().0,
            task: address.task().0,
            mailbox: address.addr(),
            key: address.key().0,
        }
    }

    pub(crate) fn address(self) -> Handle {
        Handle::new(self.node(), self.task(), Key(self.key), self.mailbox, 0)
    }

    /// Its node.
    pub fn node(self) -> NodeId {
        NodeId(self.node)
    }

    /// Its task.
    pub fn task(self) -> TaskId {
        TaskId(self.task)
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{:x}", self.node(), self.task(), self.mailbox)
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Member({self})")
    }
}

/// What happens in a group. From its own `Joined` on, every member sees the same events in the same
/// order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A member or an outsider has sent this. A member sees its own messages too.
    Message {
        /// The sender.
        from: Member,
        /// What it sent.
        data: Vec<u8>,
    },
    /// A member has joined. A new one first sees this for each that is there, from the oldest to
    /// itself.
    Joined(Member),
    /// A member has gone. Nothing of its own follows.
    Departed(Member, Departure),
}

/// How a member went.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Departure {
    /// It left, after all that it had sent.
    Left,
    /// It ended without leaving.
    Died,
    /// Its node died or was cut off, or it was expelled. If it still runs, it gets [`Error::CutOff`](crate::Error::CutOff).
    Unreachable,
}
