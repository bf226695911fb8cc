//! What the directory holds for a key.

use mbcf_proto::{Key, NodeId, TaskId};

use crate::codec::structure;
use crate::{Codec, Name, Refusal};

/// The most bytes of contents: one less than 128 KiB.
pub const MAX_CONTENTS: usize = 128 * 1024 - 1;

bitflags::bitflags! {
    /// The state of an entry, with the bits of the guide's `type`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Flags: u16 {
        /// Its contents may be read.
        const OPEN = 0x100;
        /// Reading is suspended.
        const STOP = 0x200;
        /// This is a node's cached copy of a cluster ID that lives elsewhere.
        const CACHED = 0x1000;
        /// The cluster ID is cached on every node.
        const PUBLIC = 0x2000;
        /// It is a task's global name, and stays as long as the task does.
        const GNAME = 0x4000;
        /// Its owner has named a successor, which may take it at any moment.
        const MOVING = 0x8000;
    }
}

/// A task that gives or takes entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Party {
    /// Its node.
    pub node: NodeId,
    /// Its task number.
    pub task: TaskId,
}

/// Where contents lie, on the node of their entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The task that exports them, which holds nothing but contents.
    pub task: TaskId,
    /// Its key.
    pub key: Key,
    /// Their logical address.
    pub addr: u64,
    /// Their length.
    pub len: u32,
    /// The word at [`Place::seal_addr`] has this value until the entry next changes, and never
    /// again. Whoever reads the contents and then finds it there has read them whole.
    pub seal: u64,
}

impl Place {
    /// The address of the 64-bit word that precedes the contents.
    pub fn seal_addr(&self) -> u64 {
        self.addr.wrapping_sub(8)
    }
}

/// An entry: the guide's `CL_QUERY_ENTRY`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its key.
    pub name: Name,
    /// Its owner's node.
    pub node: NodeId,
    /// Its owner.
    pub task: TaskId,
    /// Its state.
    pub flags: Flags,
    /// When it was registered, in nanoseconds since 1970 by a clock that never falls behind
    /// another node's that it has heard.
    pub since: u64,
    /// Its contents, if it has any.
    pub contents: Option<Place>,
}

impl Entry {
    /// The guide's `type`: the kind of key, with the flags.
    pub fn type_word(&self) -> u32 {
        u32::from(self.name.kind()) | u32::from(self.flags.bits())
    }

    /// Whether every node caches it.
    pub fn is_public(&self) -> bool {
        self.name.id().is_none() || self.flags.contains(Flags::PUBLIC)
    }

    /// Why its contents may not be read, if they may not.
    #[doc(hidden)]
    pub fn check_readable(&self) -> Result<(), Refusal> {
        if !self.flags.contains(Flags::OPEN) {
            Err(Refusal::Closed)
        } else if self.flags.contains(Flags::STOP) {
            Err(Refusal::Stopped)
        } else {
            Ok(())
        }
    }

    /// Its owner, with the node.
    #[doc(hidden)]
    pub fn owner(&self) -> Party {
        let (node, task) = (self.node, self.task);
        Party { node, task }
    }

    pub(crate) fn is_moving(&self) -> bool {
        self.flags.contains(Flags::MOVING)
    }

    /// Of two entries with one key, the lower rank keeps it.
    pub(crate) fn rank(&self) -> (u64, NodeId) {
        (self.since, self.node)
    }

    /// Whether `node` is told of it. An ID's home must know not to generate it, and every node
    /// not to claim a key that is moving.
    pub(crate) fn concerns(&self, node: NodeId) -> bool {
        self.is_public() || self.is_moving() || self.name.home() == Some(node)
    }
}

structure!(Party: node, task);
structure!(Entry: name, node, task, flags, since, contents);
structure!(Place: task, key, addr, len, seal; |place| place.len as usize <= MAX_CONTENTS);

impl Codec for Flags {
    fn put(&self, out: &mut Vec<u8>) {
        self.bits().put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        u16::take(input).map(Self::from_bits_truncate)
    }
}
