//! The senders whose frames are not for this cluster.

use mbcf_proto::NodeId;
use mbcf_proto::link::Address;

use crate::Nanos;
use crate::seal::SecretId;

/// The most strangers that are remembered. Whoever was heard longest ago makes room.
const MAX_STRANGERS: usize = 16;

/// Why a sender's frames are not for this cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// They have this version.
    Version(u8),
    /// They come from this node of another cluster.
    Cluster(NodeId),
    /// They come from this node, which has a secret that we lack, or has none although we do.
    Secret(NodeId, Option<SecretId>),
}

/// A sender of frames that were dropped as foreign.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Stranger {
    /// Where it is.
    pub address: Address,
    /// What was foreign about its last frame.
    pub mismatch: Mismatch,
    /// When that came.
    pub heard_at: Nanos,
}

#[derive(Debug, Default)]
pub(crate) struct Strangers(pub Vec<Stranger>);

impl Strangers {
    #[cold]
    pub fn note(&mut self, address: Address, mismatch: Mismatch, heard_at: Nanos) {
        self.0.retain(|known| known.address != address);
        if self.0.len() == MAX_STRANGERS {
            self.0.remove(0);
        }
        self.0.push(Stranger {
            address,
            mismatch,
            heard_at,
        });
    }

    /// A sound announcement has come from `address`, so its secret has been put right.
    pub fn forget(&mut self, address: Address) {
        let is_secret = |known: &Stranger| matches!(known.mismatch, Mismatch::Secret(..));
        self.0
            .retain(|known| known.address != address || !is_secret(known));
    }
}
