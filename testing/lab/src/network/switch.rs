//! The switch: a bridge in a namespace of its own, with a port for each node.

use std::os::fd::AsFd;

use super::{Namespace, OrLacks};
use crate::config::MTU_RANGE;
use crate::error::{Context, Result};
use crate::faults::Throttle;
use crate::netlink::link::VethEnd;
use crate::netlink::{link, tc};

/// Above the indices of the tunnel devices that some kernels put in every namespace.
pub(super) const BRIDGE_INDEX: u32 = 99;

pub(super) struct Switch {
    pub namespace: Namespace,
    pub ports: Vec<Port>,
    /// The largest payload that it forwards, if it has a limit.
    pub mtu: Option<u32>,
    hairpin: bool,
}

pub(super) struct Port {
    name: String,
    /// The index of its interface, once a cable is laid.
    pub index: u32,
    pub throttle: Option<Throttle>,
}

impl Switch {
    pub fn create(nodes: u16) -> Result<Self> {
        let namespace = Namespace::create()?;
        let netlink = namespace.visit()?;
        link::add_bridge(&netlink, "br0", BRIDGE_INDEX)
            .or_lacks("bridge")
            .and_then(|()| link::forgo_link_local(&netlink, BRIDGE_INDEX))
            .and_then(|()| link::set_up(&netlink, BRIDGE_INDEX, true))
            .trying_to("make a bridge")?;
        let port = |node| Port {
            name: format!("p{node}"),
            index: 0,
            throttle: None,
        };
        Ok(Self {
            namespace,
            ports: (1..=nodes).map(port).collect(),
            mtu: None,
            hairpin: false,
        })
    }

    pub fn veth_end(&self, position: usize) -> VethEnd<'_> {
        let port = &self.ports[position];
        VethEnd {
            namespace: self.namespace.as_fd(),
            name: &port.name,
            index: port.index,
            mac: None,
        }
    }

    pub fn set_up_new_port(&self, position: usize, node_mtu: u32) -> Result<()> {
        let port = &self.ports[position];
        self.shape(position, node_mtu)?;
        let netlink = self.namespace.visit()?;
        link::set_mtu(&netlink, port.index, *MTU_RANGE.end())
            .and_then(|()| link::join_bridge(&netlink, port.index, BRIDGE_INDEX))
            .and_then(|()| link::set_hairpin(&netlink, port.index, self.hairpin))
            .and_then(|()| link::forgo_link_local(&netlink, port.index))
            .and_then(|()| link::set_up(&netlink, port.index, true))
            .trying_to(format_args!("configure switch port {}", port.name))
    }

    pub fn is_ready(&self, position: usize) -> Result<bool> {
        link::is_running(&self.namespace.visit()?, self.ports[position].index)
            .trying_to("query a switch port")
    }

    pub fn set_hairpin(&mut self, on: bool) -> Result<()> {
        let netlink = self.namespace.visit()?;
        for port in &self.ports {
            link::set_hairpin(&netlink, port.index, on).trying_to("set hairpin mode")?;
        }
        self.hairpin = on;
        Ok(())
    }

    /// Applies the switch's `mtu` and the port's `throttle` to what the port sends to its node.
    pub fn shape(&self, position: usize, node_mtu: u32) -> Result<()> {
        let port = &self.ports[position];
        let netlink = self.namespace.visit()?;
        let outcome = match self.mtu {
            Some(mtu) => tc::set_size_limit(&netlink, port.index, port.throttle, mtu),
            None => tc::set_throttle(&netlink, port.index, port.throttle, node_mtu),
        };
        outcome
            .or_lacks("sch_tbf")
            .trying_to(format_args!("limit switch port {}", port.name))
    }
}
