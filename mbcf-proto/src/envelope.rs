//! What frames on the link and on a stream have in common around their commands.

use crate::{ClusterId, Epoch, NodeId, Serial};

/// The offset of the first command word.
pub const BODY: usize = 40;

/// The bytes after the last command.
pub const TRAILER: usize = 32;

/// Everything in a frame but its commands and their tasks. It is written afresh each time the
/// frame is sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Envelope {
    /// The sender's cluster.
    pub cluster: ClusterId,
    /// The sender's node.
    pub node: NodeId,
    /// The sender's epoch on this channel.
    pub source_epoch: Epoch,
    /// The receiver's epoch on this channel.
    pub target_epoch: Epoch,
    /// This frame's sequence number, or the next one to be used if this frame takes none.
    pub seq: Serial,
    /// The next sequence number that the sender expects.
    pub ack: Serial,
    /// Bit `n` says that frame `ack + 1 + n` has arrived.
    pub sack: u32,
    /// Every request numbered below this has been carried out, and any reply to it is in this
    /// frame or an earlier one.
    pub done: Serial,
    /// The guide's full flag: acknowledge now.
    pub ack_now: bool,
}
