//! What the owner can do to a lab's network while it runs.

use serde::{Deserialize, Serialize};

use crate::control::Request;
use crate::{Lab, Result};

/// A slow link with a queue in front of it. Frames that do not fit in the queue are dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Throttle {
    /// The speed of the link.
    pub bits_per_second: u64,
    /// The depth of the queue. A frame larger than this never passes.
    pub queue_bytes: u32,
}

impl Throttle {
    /// A link of this speed behind a queue of this depth.
    pub fn new(bits_per_second: u64, queue_bytes: u32) -> Self {
        Self {
            bits_per_second,
            queue_bytes,
        }
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Fault {
    Loss(f64),
    Offload(bool),
    SwitchMtu(u32),
    Hairpin(bool),
    Node(u16, NodeFault),
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum NodeFault {
    LinkUp(bool),
    StandbyUp(bool),
    RecreateLink,
    TcpBlocked(bool),
    Mtu(u32),
    ThrottleFrom(Option<Throttle>),
    ThrottleTo(Option<Throttle>),
}

/// Faults. Each is in force when its call returns. A loopback lab refuses them all.
impl Lab {
    /// Drops this share of the frames that arrive at each node, at random and unknown to
    /// their senders.
    ///
    /// Packet sockets bound to `ETH_P_ALL`, such as tcpdump's, see a frame before it is dropped.
    pub fn set_loss(&self, percent: f64) -> Result<()> {
        // Checked on this side because JSON cannot carry a NaN to the supervisor.
        crate::config::check_loss(percent)?;
        self.inject(Fault::Loss(percent))
    }

    /// Turns TCP and UDP segmentation offload on or off on every node.
    pub fn set_offload(&self, on: bool) -> Result<()> {
        self.inject(Fault::Offload(on))
    }

    /// Makes the switch drop larger frames without a word. It starts with no limit.
    pub fn set_switch_mtu(&self, mtu: u32) -> Result<()> {
        self.inject(Fault::SwitchMtu(mtu))
    }

    /// Makes the switch send broadcasts and other flooded frames back to their sender too.
    pub fn set_hairpin(&self, on: bool) -> Result<()> {
        self.inject(Fault::Hairpin(on))
    }

    /// Takes the node's interface down or brings it up.
    pub fn set_link_up(&self, node: u16, up: bool) -> Result<()> {
        self.inject(Fault::Node(node, NodeFault::LinkUp(up)))
    }

    /// The same for its interface on the standby network.
    pub fn set_standby_up(&self, node: u16, up: bool) -> Result<()> {
        self.inject(Fault::Node(node, NodeFault::StandbyUp(up)))
    }

    /// Drops every TCP segment that arrives at the node, without a word, as a firewall would.
    pub fn set_tcp_blocked(&self, node: u16, blocked: bool) -> Result<()> {
        self.inject(Fault::Node(node, NodeFault::TcpBlocked(blocked)))
    }

    /// Deletes the node's interface and makes another with a new index and MAC address, keeping
    /// all else. Without a switch the other node's interface is replaced too, but keeps its MAC.
    pub fn recreate_link(&self, node: u16) -> Result<()> {
        self.inject(Fault::Node(node, NodeFault::RecreateLink))
    }

    /// Sets the MTU of this node's interface alone.
    pub fn set_mtu(&self, node: u16, mtu: u32) -> Result<()> {
        self.inject(Fault::Node(node, NodeFault::Mtu(mtu)))
    }

    /// Slows what the node sends, in its own send queue. `None` lifts the limit.
    pub fn throttle_from(&self, node: u16, throttle: Option<Throttle>) -> Result<()> {
        self.inject(Fault::Node(node, NodeFault::ThrottleFrom(throttle)))
    }

    /// Slows what the switch sends to the node, in a queue that all senders share.
    /// `None` lifts the limit.
    pub fn throttle_to(&self, node: u16, throttle: Option<Throttle>) -> Result<()> {
        self.inject(Fault::Node(node, NodeFault::ThrottleTo(throttle)))
    }

    fn inject(&self, fault: Fault) -> Result<()> {
        self.control().ask(&Request::Inject(fault))
    }
}
