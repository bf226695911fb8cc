//! Where a frame goes.

use mbcf_proto::frame::Frame;
use mbcf_proto::link::Address;
use mbcf_proto::{Epoch, Life, TaskId};

/// Whom a control message is for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub address: Address,
    /// The holder of the lane, or 0 for a daemon.
    pub holder: TaskId,
    pub source_epoch: Epoch,
    pub target_epoch: Epoch,
    /// The engine that may act on it, if it is sealed.
    pub life: Life,
}

impl Route {
    /// To the daemon at `address`, outside any channel.
    pub fn daemon(address: Address) -> Self {
        Self {
            address,
            holder: TaskId(0),
            source_epoch: Epoch(0),
            target_epoch: Epoch(0),
            life: Life(0),
        }
    }

    /// Back to the sender of `frame`, with its epochs exchanged.
    pub fn back(address: Address, frame: &Frame<'_>) -> Self {
        Self {
            address,
            holder: frame.source().holder,
            source_epoch: frame.envelope.target_epoch,
            target_epoch: frame.envelope.source_epoch,
            life: frame.stamp.source,
        }
    }
}
