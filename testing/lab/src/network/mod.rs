//! The lab's nodes, cables and switch, as the supervisor builds them.
//!
//! Each part remembers its settings, so that a replaced cable comes back as it was.

mod inject;
mod namespace;
mod node;
mod standby;
mod switch;
mod wiretap;

use std::os::fd::{AsFd, AsRawFd};
use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{io, process};

use self::namespace::Namespace;
use self::node::Node;
use self::switch::Switch;
pub(crate) use self::wiretap::Wiretap;
use crate::config::Plan;
use crate::error::{Context, Error, Result};
use crate::layout::Namespaces;
use crate::netlink::link;

pub(crate) struct Network {
    /// Kept up to date as faults change it.
    plan: Plan,
    nodes: Vec<Node>,
    /// `None` when two nodes share one cable.
    switch: Option<Switch>,
    standby: Option<Switch>,
    /// No interface index is used twice. Linux may take a second to notice the carrier of a veth
    /// whose peer has the same index.
    next_index: u32,
}

impl Network {
    /// Needs the capabilities that root has in a new user namespace.
    pub fn build(plan: Plan) -> Result<Self> {
        let nodes = (1..=plan.nodes).map(|number| Node::create(number, plan.mtu));
        let has_switch = plan.switch || plan.nodes != 2;
        let mut network = Self {
            plan,
            nodes: nodes.collect::<Result<_>>()?,
            switch: has_switch.then(|| Switch::create(plan.nodes)).transpose()?,
            standby: None,
            next_index: 100,
        };
        let cables = if has_switch { network.nodes.len() } else { 1 };
        for position in 0..cables {
            network.lay_cable(position)?;
        }
        for position in 0..cables {
            network.await_carrier(position)?;
        }
        if plan.standby {
            network.lay_standby()?;
        }
        Ok(network)
    }

    pub fn namespaces(&self) -> Namespaces {
        let descriptor = |node: &Node| node.namespace.as_fd().as_raw_fd();
        Namespaces {
            supervisor: process::id(),
            networks: self.nodes.iter().map(descriptor).collect(),
        }
    }

    /// Joins the node at `position` to the switch or to the other node, and sets up both ends.
    fn lay_cable(&mut self, position: usize) -> Result<()> {
        let (near_index, far_index) = (self.next_index, self.next_index + 1);
        self.next_index += 2;
        self.nodes[position].index = near_index;
        match &mut self.switch {
            Some(switch) => switch.ports[position].index = far_index,
            None => self.nodes[1 - position].index = far_index,
        }

        let node = &self.nodes[position];
        let far_end = match &self.switch {
            Some(switch) => switch.veth_end(position),
            None => self.nodes[1 - position].veth_end(),
        };
        link::add_veth(&node.namespace.visit()?, &node.veth_end(), &far_end)
            .or_lacks("veth")
            .trying_to("make a veth pair")?;

        node.set_up_new_interface(&self.plan, &self.nodes)?;
        match &self.switch {
            Some(switch) => switch.set_up_new_port(position, node.mtu),
            None => self.nodes[1 - position].set_up_new_interface(&self.plan, &self.nodes),
        }
    }

    /// Waits until the node's cable carries traffic, unless one of its ends is meant to be down.
    fn await_carrier(&self, position: usize) -> Result<()> {
        let node = &self.nodes[position];
        let other = || &self.nodes[1 - position];
        if !node.up || (self.switch.is_none() && !other().up) {
            return Ok(());
        }
        let far_end_is_ready = || match &self.switch {
            Some(switch) => switch.is_ready(position),
            None => other().is_ready(),
        };
        await_ready(|| Ok(node.is_ready()? && far_end_is_ready()?))
    }
}

fn await_ready(is_ready: impl Fn() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !is_ready()? {
        if Instant::now() > deadline {
            return Err("the kernel did not activate it in time").trying_to("bring a link up");
        }
        sleep(Duration::from_millis(1));
    }
    Ok(())
}

fn needs_switch() -> Error {
    Error::Invalid("these two nodes share a cable; ask for a switch between them".into())
}

/// Explains the errors by which the kernel says that it has never heard of something.
trait OrLacks {
    fn or_lacks(self, modules: &str) -> Self;
}

impl OrLacks for io::Result<()> {
    fn or_lacks(self, modules: &str) -> Self {
        self.map_err(|error| match error.raw_os_error() {
            Some(libc::ENOENT | libc::EOPNOTSUPP) => io::Error::other(format!(
                "the kernel lacks support for it; try `sudo modprobe -a {modules}`"
            )),
            _ => error,
        })
    }
}
