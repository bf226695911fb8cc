//! The second network: a switch of its own, and an interface without IP addresses on each node.

use std::os::fd::AsFd;

use super::{Network, Node, OrLacks, Switch, await_ready};
use crate::address::{self, STANDBY_INTERFACE};
use crate::error::{Context, Error, Result};
use crate::netlink::link::VethEnd;
use crate::netlink::{link, tc};

/// The index of that interface on every node. Other indices are above it.
const INDEX: u32 = 98;

impl Network {
    pub(super) fn lay_standby(&mut self) -> Result<()> {
        let mut switch = Switch::create(self.plan.nodes)?;
        for (position, node) in self.nodes.iter().enumerate() {
            switch.ports[position].index = self.next_index;
            self.next_index += 1;
            let end = VethEnd {
                namespace: node.namespace.as_fd(),
                name: STANDBY_INTERFACE,
                index: INDEX,
                mac: Some(address::standby_mac(node.number)),
            };
            let netlink = node.namespace.visit()?;
            link::add_veth(&netlink, &end, &switch.veth_end(position))
                .and_then(|()| link::set_mtu(&netlink, INDEX, self.plan.mtu))
                .and_then(|()| link::forgo_link_local(&netlink, INDEX))
                .trying_to("make a standby interface")?;
            switch.set_up_new_port(position, self.plan.mtu)?;
            if self.plan.loss > 0.0 {
                node.set_standby_loss(self.plan.loss)?;
            }
        }
        self.standby = Some(switch);
        (0..self.nodes.len()).try_for_each(|position| self.set_standby_up(position, true))
    }

    pub(super) fn set_standby_up(&self, position: usize, up: bool) -> Result<()> {
        let absent = || Error::Invalid("this lab has one network; ask for a standby".into());
        let (switch, node) = (
            self.standby.as_ref().ok_or_else(absent)?,
            &self.nodes[position],
        );
        link::set_up(&node.namespace.visit()?, INDEX, up)
            .trying_to("switch a standby interface")?;
        let is_running =
            || link::is_running(&node.namespace.visit()?, INDEX).trying_to("query an interface");
        await_ready(|| Ok(!up || (is_running()? && switch.is_ready(position)?)))
    }
}

impl Node {
    pub(super) fn set_standby_loss(&self, percent: f64) -> Result<()> {
        tc::set_loss(&self.namespace.visit()?, INDEX, percent, false)
            .or_lacks("sch_ingress cls_bpf")
            .trying_to("drop frames at a standby interface")
    }
}
