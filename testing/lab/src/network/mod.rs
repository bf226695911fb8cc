//! The lab's nodes, cables and switches, as the supervisor builds them.
//!
//! Each part remembers its settings, so that a replaced cable comes back as it was.

mod ethernet;
mod inject;
mod interface;
mod namespace;

use std::os::fd::AsRawFd;
use std::process;

use mbcf_os::tap::{Direction, Tap};

use self::ethernet::Ethernet;
use self::interface::Interface;
use self::namespace::Namespace;
use crate::address::{self, INTERFACE, STANDBY_INTERFACE};
use crate::config::{Link, Plan};
use crate::error::{Context, Result};
use crate::layout::Namespaces;

/// The first index of an interface on the standby network, which is above the bridge's.
const STANDBY_INDICES: u32 = 100;

/// The same on the main network. No other interface has such an index.
pub(crate) const MAIN_INDICES: u32 = 1000;

pub(crate) struct Network {
    plan: Plan,
    main: Ethernet,
    /// It has a switch of its own, and no IP addresses.
    standby: Option<Ethernet>,
}

impl Network {
    /// Needs the capabilities that root has in a new user namespace.
    pub fn build(plan: Plan) -> Result<Self> {
        let (mut main, mut standby) = (Vec::new(), Vec::new());
        for node in 1..=plan.nodes {
            let namespace = Namespace::create(format!("node {node}"))?;
            let interface = |network, name: &str| Interface {
                mac: Some(address::mac(network, node)),
                loss: plan.loss,
                ..Interface::new(&namespace, name.into(), plan.mtu)
            };
            main.push(Interface {
                ips: vec![address::ipv4(node).into(), address::ipv6(node).into()],
                needs_ipv6: plan.link == Link::Udp6,
                offload: plan.offload,
                ..interface(0, INTERFACE)
            });
            standby.push(interface(1, STANDBY_INTERFACE));
        }
        let build_standby = || Ethernet::build(standby, true, STANDBY_INDICES);
        Ok(Self {
            plan,
            main: Ethernet::build(main, plan.switch || plan.nodes != 2, MAIN_INDICES)?,
            standby: plan.standby.then(build_standby).transpose()?,
        })
    }

    pub fn namespaces(&self) -> Namespaces {
        let descriptor = |node: &Interface| node.namespace.file.as_raw_fd();
        Namespaces {
            supervisor: process::id(),
            networks: self.main.nodes().iter().map(descriptor).collect(),
        }
    }

    /// Sees each frame once on an interface from [`MAIN_INDICES`] on. Every frame enters the switch
    /// by one port, or else crosses node 1's end of the only cable.
    pub fn tap(&self) -> Result<Tap> {
        let (end, direction) = match self.main.port(0) {
            Some(port) => (port, Direction::Incoming),
            None => (0, Direction::Both),
        };
        let visited = self.main.ends[end].namespace.visit();
        let tap = visited.and_then(|()| Tap::open(direction));
        tap.trying_to("listen to the lab's network")
    }
}
