//! Names for other tasks and their memory.

use std::fmt;
use std::str::FromStr;

use mbcf_proto::{Key, NodeId, TaskId};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Error;

/// Memory of some task, with the key that gives access to it.
///
/// It prints as `mbcf:NODE:TASK:KEY:ADDRESS:LENGTH`, all but the node in hexadecimal, and parses
/// from the same. The key opens every region of that task, so share a handle as you would a
/// password. Debug output leaves the key out.
///
/// With serde it is that text in formats for people, such as JSON, and [`Handle::to_bytes`] in others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    node: NodeId,
    task: TaskId,
    key: Key,
    addr: u64,
    size: u64,
}

impl Handle {
    /// The length of [`Handle::to_bytes`].
    pub const BYTES: usize = 28;

    /// The `size` bytes at the logical address `addr` of a task.
    #[inline]
    pub fn new(node: NodeId, task: TaskId, key: Key, addr: u64, size: u64) -> Self {
        Self {
            node,
            task,
            key,
            addr,
            size,
        }
    }

    /// The same memory from `offset` on. Bounds are checked by the target, when it is used.
    #[inline]
    #[must_use]
    pub fn at(self, offset: usize) -> Self {
        Self {
            addr: self.addr.saturating_add(offset as u64),
            size: self.size.saturating_sub(offset as u64),
            ..self
        }
    }

    /// The task's node.
    #[inline]
    pub fn node(self) -> NodeId {
        self.node
    }

    /// The task.
    #[inline]
    pub fn task(self) -> TaskId {
        self.task
    }

    /// The task's key.
    #[inline]
    pub fn key(self) -> Key {
        self.key
    }

    /// The logical address in the task.
    #[inline]
    pub fn addr(self) -> u64 {
        self.addr
    }

    /// The bytes that its maker said lie there.
    #[inline]
    pub fn size(self) -> u64 {
        self.size
    }

    /// The handle as bytes, to send in a message.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let (addr, size) = (self.addr, self.size);
        let halves = [addr, addr >> 32, size, size >> 32].map(|half| half as u32);
        let words = [
            self.node.0,
            self.task.0,
            self.key.0,
            halves[0],
            halves[1],
            halves[2],
            halves[3],
        ];
        zerocopy::transmute!(words.map(u32::to_le_bytes))
    }

    /// The inverse of [`Handle::to_bytes`].
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        let words: [[u8; 4]; 7] = zerocopy::transmute!(bytes);
        let [node, task, key, halves @ ..] = words.map(u32::from_le_bytes);
        let long = |at: usize| u64::from(halves[at]) | u64::from(halves[at + 1]) << 32;
        Self::new(NodeId(node), TaskId(task), Key(key), long(0), long(2))
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            node,
            task,
            key,
            addr,
            size,
        } = self;
        write!(f, "mbcf:{node}:{task}:{:08x}:{addr:x}:{size:x}", key.0)
    }
}

impl FromStr for Handle {
    type Err = Error;

    /// White space around the handle is ignored. The error does not quote it, as it holds a key.
    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let fields: Vec<_> = text.trim().split(':').collect();
            let ["mbcf", node, task, key, addr, size] = fields[..] else {
                return None;
            };
            let short = |field| u32::from_str_radix(field, 16).ok();
            let long = |field| u64::from_str_radix(field, 16).ok();
            let node = Some(NodeId(node.parse().ok()?)).filter(|node| *node <= NodeId::MAX)?;
            Some(Self::new(
                node,
                TaskId(short(task)?),
                Key(short(key)?),
                long(addr)?,
                long(size)?,
            ))
        };
        let cure = "this is not a handle; give the whole of what its owner printed, as mbcf:NODE:TASK:KEY:ADDRESS:LENGTH";
        parse().ok_or_else(|| Error::invalid(cure))
    }
}

impl Serialize for Handle {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => serializer.collect_str(self),
            false => self.to_bytes().serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Handle {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.is_human_readable() {
            true => (String::deserialize(deserializer)?.parse()).map_err(de::Error::custom),
            false => Deserialize::deserialize(deserializer).map(Self::from_bytes),
        }
    }
}

/// A task, without its key: the one that a record or a signal came from, or that a handle names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Sender {
    /// Its node.
    pub node: NodeId,
    /// Its task number.
    pub task: TaskId,
}

impl Sender {
    pub(crate) fn new(node: u32, task: u32) -> Self {
        Self {
            node: NodeId(node),
            task: TaskId(task),
        }
    }
}

impl From<Handle> for Sender {
    fn from(Handle { node, task, .. }: Handle) -> Self {
        Self { node, task }
    }
}

/// The guide's `ltask`: a place in one task's logical task table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogicalTask(pub u32);

impl fmt::Display for LogicalTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prints_as_documented_and_hides_the_key_from_debug() {
        let handle = Handle::new(NodeId(12), TaskId(0x1003), Key(0xbeef), 1 << 32, 4096);
        assert_eq!(handle.to_string(), "mbcf:12:1003:0000beef:100000000:1000");
        let debug = format!("{handle:?} {handle:x?}");
        assert!(
            !debug.contains("beef") && !debug.contains("48879"),
            "{debug}"
        );
    }

    #[test]
    fn survives_text_and_bytes() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..1000 {
            let (node, task, key) = (random.u32(..=0xffff), random.u32(..), random.u32(..));
            let handle = Handle::new(
                NodeId(node),
                TaskId(task),
                Key(key),
                random.u64(..),
                random.u64(..),
            );
            assert_eq!(format!(" {handle}\r\n").parse::<Handle>().unwrap(), handle);
            assert_eq!(Handle::from_bytes(handle.to_bytes()), handle);

            let json = serde_json::to_string(&handle).unwrap();
            assert_eq!(json, format!("\"{handle}\""));
            assert_eq!(serde_json::from_str::<Handle>(&json).unwrap(), handle);
        }
    }

    #[test]
    fn refuses_what_is_not_a_handle() {
        for text in [
            "",
            "mbcf:1:2:3:4",
            "mbcf:1:2:3:4:5:6",
            "tcp:1:2:3:4:5",
            "mbcf:65536:2:3:4:5",
            "mbcf:1:2:g:4:5",
        ] {
            assert!(
                matches!(text.parse::<Handle>(), Err(Error::Invalid(_))),
                "{text}"
            );
        }
    }
}
