//! What an engine is told when it starts.

use crate::seal::Keyring;
use mbcf_proto::control::{Capacity, Presence};
use mbcf_proto::link::Address;
use mbcf_proto::{ClusterId, Endpoint, Life, TaskId};

use crate::Nanos;

/// An engine's identity and limits.
#[derive(Clone, Debug)]
pub struct Config {
    /// The cluster whose frames it takes.
    pub cluster: ClusterId,
    /// Who it is: a node's daemon, or the holder of a lane.
    pub endpoint: Endpoint,
    /// Random, not zero, and different at every start. Epochs, sequence numbers and task numbers count up
    /// from it.
    pub boot: u32,
    /// Random too, and different at every start.
    pub entropy: Entropy,
    /// The cluster's secrets. With any, every frame on the network is sealed.
    pub keyring: Keyring,
    /// What the network link can receive.
    pub link: Capacity,
    /// Where to ask for nodes that it does not know: the broadcast address, or seeds.
    pub beacons: Vec<Address>,
    /// How long a peer may stay silent while we wait for it.
    pub peer_timeout: Nanos,
}

/// What nobody may be able to guess of an engine.
#[derive(Clone, Copy, Debug, Default)]
pub struct Entropy {
    pub(crate) life: Life,
    pub(crate) token_key: [u64; 2],
}

impl Entropy {
    /// Draws it from `random`. The secrecy of sealed frames rests on that never repeating itself.
    pub fn draw(mut random: impl FnMut() -> u64) -> Self {
        Self {
            life: Life(random().max(1)),
            token_key: [random(), random()],
        }
    }
}

impl Config {
    /// The usual [`Config::peer_timeout`].
    pub const PEER_TIMEOUT: Nanos = Nanos::millis(10_000);

    /// The smallest frame that a link must carry, not counting a seal.
    pub const MIN_FRAME: u32 = 256;

    /// The bytes that a seal adds to each frame for `address`.
    #[inline]
    pub(crate) fn seal_for(&self, address: Address) -> u32 {
        match self.keyring.secrets().is_empty() || address.is_neighbour() {
            true => 0,
            false => crate::seal::SEAL as u32,
        }
    }
}

/// What a daemon knows about the direct lanes of its node.
pub trait LaneTable: Send {
    /// The state of the task that should hold a lane, and the lane's UDP port.
    fn presence(&mut self, holder: TaskId, now: Nanos) -> (Presence, u16);
}

/// The lane table of an engine that answers for no lanes.
#[derive(Clone, Copy, Debug, Default)]
pub struct NoLanes;

impl LaneTable for NoLanes {
    fn presence(&mut self, _: TaskId, _: Nanos) -> (Presence, u16) {
        (Presence::Absent, 0)
    }
}
