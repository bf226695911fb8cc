//! Where the cluster's nodes are.
//!
//! Daemons announce themselves to the beacons, and answer for their lanes when asked. On Ethernet
//! the beacon is the broadcast address. UDP has none, so there a daemon also announces itself to
//! every node that it knows, and refers nodes to each other until all know all.
//!
//! Where an announcement could be forged or replayed, on UDP and under a secret, news is believed
//! only from one that quotes a token of ours.

mod announce;
mod hear;
mod search;

use mbcf_proto::NodeId;
use mbcf_proto::link::Address;
use rustc_hash::FxHashMap;

use crate::context::Context;
use crate::{LaneTable, Nanos, TokenBucket};

/// The time between announcements in a small cluster.
const INTERVAL: Nanos = Nanos::millis(2000);

/// In a large one the interval is this for each node, so a node hears twenty a second at most.
const INTERVAL_PER_NODE: Nanos = Nanos::millis(50);

/// A node that misses this many announcements is shown as silent.
const SILENCE: u64 = 3;

/// Being believed by a seed takes three messages in a row, which a lossy network seldom passes. So
/// a new daemon tries this often, up to [`SEED_ANNOUNCEMENTS`] times.
const SEED_INTERVAL: Nanos = Nanos::millis(100);
const SEED_ANNOUNCEMENTS: u32 = 100;

/// Another daemon has this node's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Duplicate {
    /// Where it is.
    pub address: Address,
    /// Whether it has answered us and has been in the cluster for longer, so that we are the one to stop.
    pub is_senior: bool,
}

#[derive(Clone, Copy, Debug)]
struct Node {
    address: Address,
    boot: u32,
    heard_at: Nanos,
    /// When it was last heard at `address`. It may have other interfaces.
    placed_at: Nanos,
    /// The highest count in the seal of an announcement.
    latest: u64,
}

pub(crate) struct Discovery {
    /// Boxed, since up to half of a table is empty.
    nodes: FxHashMap<NodeId, Box<Node>>,
    /// Their numbers and ours, in order.
    ranks: Vec<NodeId>,
    lane_table: Box<dyn LaneTable>,
    started_at: Nanos,
    announcements: u32,
    announce_at: Nanos,
    /// How many more times to try the seeds, and when. It is 0 once any node shows that it knows us.
    seed_tries: u32,
    seeds_at: Nanos,
    /// Rations the searches for peers whose address we have.
    searches: TokenBucket,
    /// Somebody has told this engine where a node is.
    is_referred: bool,
    /// Since when it has known another node without a break.
    joined_at: Option<Nanos>,
    pub duplicate: Option<Duplicate>,
}

impl Discovery {
    pub fn new(cx: &Context, lane_table: Box<dyn LaneTable>) -> Self {
        Self {
            nodes: FxHashMap::default(),
            ranks: vec![cx.config.endpoint.node],
            lane_table,
            started_at: cx.now,
            announcements: 0,
            announce_at: if cx.config.endpoint.is_daemon() {
                cx.now
            } else {
                Nanos::NEVER
            },
            seed_tries: SEED_ANNOUNCEMENTS
                * u32::from(
                    cx.config.endpoint.is_daemon() && cx.config.beacons.iter().any(Address::is_udp),
                ),
            seeds_at: cx.now + SEED_INTERVAL,
            searches: TokenBucket::default(),
            is_referred: false,
            joined_at: None,
            duplicate: None,
        }
    }

    pub fn address(&self, node: NodeId) -> Option<Address> {
        self.nodes.get(&node).map(|node| node.address)
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = (NodeId, Address)> {
        self.nodes.iter().map(|(id, node)| (*id, node.address))
    }

    pub fn is_silent(&self, node: NodeId, now: Nanos) -> bool {
        let node = self.nodes.get(&node);
        node.is_none_or(|node| now - node.heard_at >= self.interval() * SILENCE)
    }

    fn interval(&self) -> Nanos {
        INTERVAL.max(INTERVAL_PER_NODE * self.nodes.len() as u64)
    }
}
