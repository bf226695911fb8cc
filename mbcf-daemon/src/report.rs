//! The daemon's description of its node. `mbcfctl --json` prints these as they are, so a field may
//! be added but not renamed; `docs/operating.md` says what each means.

#![allow(missing_docs)]

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::LinkKind;

/// Counts by name.
pub type Counts = BTreeMap<String, u64>;

/// The name and the meaning of every counter, in the order to show them in.
pub fn counter_catalogue() -> impl Iterator<Item = (String, String)> {
    mbcf_lane::Totals::catalogue()
}

/// Everything that any user may know. It holds no key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub node: Node,
    pub peers: Vec<Peer>,
    pub tasks: Vec<Task>,
    pub strangers: Vec<Stranger>,
    /// Of the daemon and of every lane that there is or has been.
    pub counters: Counts,
    /// Those of each present lane that are not zero, by lane.
    pub lane_counters: BTreeMap<u8, Counts>,
    /// What the node's users share, of which three quarters or more are in use.
    #[serde(default)]
    pub shortages: Vec<Shortage>,
    /// The nodes whose directory entries have not all found room in the cache.
    #[serde(default)]
    pub partly_cached: Vec<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shortage {
    pub resource: String,
    pub limit: u64,
    pub used: u64,
    /// The user who holds most, and how much.
    pub uid: u32,
    pub held: u64,
    pub cure: String,
}

/// The daemon and its link.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Node {
    pub node: u32,
    pub cluster: String,
    pub version: String,
    pub protocol_version: u8,
    pub pid: u32,
    pub uptime_seconds: f64,
    pub link: LinkKind,
    /// The first, if there are several.
    pub interface: Option<String>,
    /// A MAC address, or an IP address and port.
    pub address: String,
    /// The interfaces to fail over to, best first.
    pub standby: Vec<Standby>,
    /// The names of its secrets. The first seals every frame; with none, frames are plain.
    pub secrets: Vec<String>,
    pub max_frame_size: u32,
    /// The TCP port for streams, unless they are turned off.
    pub stream_port: Option<u16>,
    pub peer_timeout_seconds: f64,
    pub direct_group: Option<String>,
    /// Whether the one who asked may have a direct lane.
    pub direct_allowed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standby {
    pub interface: String,
    pub address: String,
}

impl Node {
    /// What a daemon on UDP listens on.
    pub fn ip(&self) -> Option<IpAddr> {
        let address: std::net::SocketAddr = self.address.parse().ok()?;
        Some(address.ip())
    }
}

/// A channel, or another node with which this one has none.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Peer {
    pub node: u32,
    pub lane: u8,
    pub local_lane: u8,
    /// That of its node's daemon.
    pub address: Option<String>,
    /// Ours that reaches it, if we have several.
    pub interface: Option<String>,
    pub state: PeerState,
    pub round_trip_us: Option<f64>,
    pub frame_size: Option<u32>,
    /// The largest frame that the peer says it takes.
    pub max_frame_size: Option<u32>,
    /// The frame size may yet grow.
    pub probing: bool,
    pub window: Option<u32>,
    pub retransmits: u64,
    #[serde(default)]
    pub carrier: Carrier,
    /// Why there is no stream, if one has been wanted.
    pub no_stream: Option<String>,
}

/// What carries a channel's large payloads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Carrier {
    #[default]
    Frames,
    Stream,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerState {
    #[default]
    Up,
    /// It is up, but not on our first interface.
    Failover,
    /// It has let several timeouts pass in a row.
    Retrying,
    /// Its node has missed its announcements.
    Silent,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    /// In hexadecimal, as in a handle.
    pub task: String,
    pub lane: u8,
    pub pid: u32,
    pub uid: u32,
    pub state: TaskState,
    pub stopped_by: Option<Stopper>,
    /// It holds another task's directory entries.
    pub keeper: bool,
    pub regions: u64,
    pub exported_bytes: u64,
    pub pending_operations: u64,
    /// Its own totals, if the daemon serves it. A direct lane's are in `lane_counters`.
    #[serde(default, skip_serializing_if = "Counts::is_empty")]
    pub counters: Counts,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TaskState {
    Running,
    /// Operations on it are refused.
    Stopped,
    /// It has a direct lane and its process does not run, so its figures are old.
    Suspended,
    /// It has been evicted, and its process has yet to give the lane back.
    Evicted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stopper {
    User,
    Root,
}

/// What only a task's owner and root may know.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Private {
    pub key: u32,
    pub regions: Vec<Region>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Region {
    pub address: u64,
    pub bytes: u64,
    /// Some of "read", "write" and "atomic".
    pub rights: Vec<String>,
}

/// A recent sender of frames of another version, cluster or secret.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stranger {
    pub address: String,
    pub protocol_version: u8,
    /// Its number in its own cluster, if its frames could be read.
    pub node: Option<u32>,
    pub mismatch: Mismatch,
    /// The name of its secret, if that is the mismatch and it has one.
    pub secret: Option<String>,
    pub last_heard_seconds: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mismatch {
    Version,
    Cluster,
    Secret,
}
