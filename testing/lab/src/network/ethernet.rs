//! An Ethernet: an interface of each node, cabled to a switch or to the only other node.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::interface::{Interface, needing};
use super::namespace::Namespace;
use crate::config::MTU_RANGE;
use crate::error::{Context, Result};

/// Above the indices of the tunnel devices that some kernels put in every namespace.
const BRIDGE_INDEX: u32 = 99;

pub(super) struct Ethernet {
    /// The nodes' interfaces, and then the switch's port for each, if there is a switch.
    pub ends: Vec<Interface>,
    nodes: usize,
    /// The largest payload that the switch forwards, if it has a limit.
    pub switch_mtu: Option<u32>,
    pub hairpin: bool,
    /// No index is used twice. Linux may take a second to notice the carrier of a veth whose peer
    /// has the same index.
    next_index: u32,
}

impl Ethernet {
    pub fn build(nodes: Vec<Interface>, has_switch: bool, first_index: u32) -> Result<Self> {
        let mut ethernet = Self {
            nodes: nodes.len(),
            ends: nodes,
            switch_mtu: None,
            hairpin: false,
            next_index: first_index,
        };
        if has_switch {
            ethernet.ends.extend(make_switch(ethernet.nodes)?);
        }
        let cables = ethernet.ends.len() / 2;
        (0..cables).try_for_each(|node| ethernet.lay_cable(node))?;
        (0..cables).try_for_each(|node| ethernet.await_carrier(node))?;
        Ok(ethernet)
    }

    pub fn nodes(&self) -> &[Interface] {
        &self.ends[..self.nodes]
    }

    /// Where in `ends` the switch's port to this node is.
    pub fn port(&self, node: usize) -> Option<usize> {
        Some(self.nodes + node).filter(|port| *port < self.ends.len())
    }

    /// Where in `ends` the two ends of this node's cable are.
    pub fn cable(&self, node: usize) -> [usize; 2] {
        [node, self.port(node).unwrap_or_else(|| 1 - node)]
    }

    /// Faults go on before an end comes up, so that no frame escapes them.
    pub fn lay_cable(&mut self, node: usize) -> Result<()> {
        for end in self.cable(node) {
            self.ends[end].index = self.next_index;
            self.next_index += 1;
        }
        let [near, far] = self.cable(node).map(|end| &self.ends[end]);
        near.act("make a veth pair for", |device| {
            needing("veth", device.add_veth(&near.veth_end(), &far.veth_end()))
        })?;
        for end in self.cable(node) {
            let interface = &self.ends[end];
            if interface.loss > 0.0 || interface.blocks_tcp {
                interface.apply_loss()?;
            }
            if !interface.offload {
                interface.apply_offload()?;
            }
            if interface.throttle.is_some() || self.switch_mtu.is_some() {
                self.apply_throttle(end)?;
            }
            if end >= self.nodes {
                self.join_bridge(end)?;
            }
            interface.configure(self.nodes())?;
        }
        Ok(())
    }

    /// Applies the `mtu` and `up` of this node's interface.
    pub fn configure(&self, node: usize) -> Result<()> {
        self.ends[node].configure(self.nodes())?;
        self.await_carrier(node)
    }

    /// Waits until the node's cable carries traffic, unless one of its ends is meant to be down.
    pub fn await_carrier(&self, node: usize) -> Result<()> {
        let [near, far] = self.cable(node).map(|end| &self.ends[end]);
        let deadline = Instant::now() + Duration::from_secs(30);
        while near.up && far.up && !(near.is_ready()? && far.is_ready()?) {
            if Instant::now() > deadline {
                return Err("the kernel did not activate it in time").trying_to("bring a link up");
            }
            sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Applies `hairpin`.
    pub fn join_bridge(&self, port: usize) -> Result<()> {
        self.ends[port].act("bridge", |device| {
            device.join_bridge(BRIDGE_INDEX, self.hairpin)
        })
    }

    /// Applies an end's `throttle`, for the frames of its node, and at a port `switch_mtu` too.
    pub fn apply_throttle(&self, end: usize) -> Result<()> {
        let (throttle, node_mtu) = (self.ends[end].throttle, self.ends[end % self.nodes].mtu);
        self.ends[end].act("throttle", |device| {
            let outcome = match self.switch_mtu {
                Some(mtu) if end >= self.nodes => device.set_size_limit(throttle, mtu),
                _ => device.set_throttle(throttle, node_mtu),
            };
            needing("sch_tbf", outcome)
        })
    }
}

/// Makes a bridge in a namespace of its own, and returns the ports that it is to have.
fn make_switch(nodes: usize) -> Result<Vec<Interface>> {
    let namespace = Namespace::create("the switch".into())?;
    let interface = |name| Interface::new(&namespace, name, *MTU_RANGE.end());
    let mut bridge = interface("br0".into());
    bridge.index = BRIDGE_INDEX;
    bridge.act("make the bridge", |device| {
        needing("bridge", device.add_bridge(&bridge.name))?;
        device.forgo_link_local()?;
        device.set_up(true)
    })?;
    Ok((1..=nodes)
        .map(|node| interface(format!("p{node}")))
        .collect())
}
