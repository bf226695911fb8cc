//! The data of a COPY.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Tells the target's engine where to send the bytes that start at the command's `addr`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Order {
    /// The destination's node.
    pub node: U32,
    /// The destination task.
    pub task: U32,
    /// Its key.
    pub key: U32,
    /// Must be 0.
    pub reserved: U32,
    /// The address in the destination.
    pub to: U64,
    /// How many bytes.
    pub len: U64,
    /// A counter in the destination that goes up by one once they have landed, or 0.
    pub counter: U64,
    /// A 64-bit word in the sender of the COPY, to which the outcome is added.
    pub report: U64,
    /// A 64-bit word in the target, or 0. Only a task's order to itself may have one.
    pub trigger: U64,
    /// The order waits until that word is at least this, and earlier orders with a trigger have gone.
    pub threshold: U64,
}

impl Order {
    /// How many orders one task can have in hand.
    pub const MOST: usize = 256;
}
