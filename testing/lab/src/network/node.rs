//! One node and its interface.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use super::{Namespace, OrLacks};
use crate::address::{self, INTERFACE, IPV4_PREFIX, IPV6_PREFIX, Mac};
use crate::config::{IPV6_MIN_MTU, Link, Plan};
use crate::error::{Context, Result};
use crate::faults::Throttle;
use crate::netlink::link::VethEnd;
use crate::netlink::{Netlink, ethtool, ignoring, ip, link, tc};

pub(super) struct Node {
    pub number: u16,
    pub namespace: Namespace,
    /// The index of its interface, once a cable is laid.
    pub index: u32,
    /// How often the interface has been replaced.
    pub generation: u8,
    pub up: bool,
    pub blocks_tcp: bool,
    pub mtu: u32,
    pub throttle: Option<Throttle>,
}

impl Node {
    pub fn create(number: u16, mtu: u32) -> Result<Self> {
        Ok(Self {
            number,
            namespace: Namespace::create()?,
            index: 0,
            generation: 0,
            up: true,
            blocks_tcp: false,
            mtu,
            throttle: None,
        })
    }

    pub fn veth_end(&self) -> VethEnd<'_> {
        VethEnd {
            namespace: self.namespace.as_fd(),
            name: INTERFACE,
            index: self.index,
            mac: Some(self.mac()),
        }
    }

    /// Faults go on before the interface comes up, so that no frame escapes them.
    pub fn set_up_new_interface(&self, plan: &Plan, nodes: &[Node]) -> Result<()> {
        if plan.loss > 0.0 || self.blocks_tcp {
            self.set_loss(plan.loss)?;
        }
        if !plan.offload {
            self.set_offload(false)?;
        }
        if self.throttle.is_some() {
            self.set_throttle(self.throttle)?;
        }
        self.configure(plan.link, nodes)
    }

    /// Applies `mtu` and `up`, and puts back the addresses and neighbours that Linux forgets
    /// when those change.
    pub fn configure(&self, kind: Link, nodes: &[Node]) -> Result<()> {
        self.change("configure the interface", |netlink| {
            link::set_mtu(netlink, self.index, self.mtu)?;
            link::forgo_link_local(netlink, self.index)?;
            link::set_up(netlink, self.index, self.up)?;
            let ipv4 = address::ipv4(self.number).into();
            ip::add_address(netlink, self.index, ipv4, IPV4_PREFIX)?;
            self.with_ipv6(kind, || {
                let ipv6 = address::ipv6(self.number).into();
                ip::add_address(netlink, self.index, ipv6, IPV6_PREFIX)
            })
        })?;
        self.learn(kind, nodes)
    }

    /// Tells this node the MAC addresses of `nodes`.
    ///
    /// Left to ARP, a lost request would stall traffic for a second, and a lab of more than about
    /// 32 nodes would overflow the machine-wide table. Permanent entries do not count towards it.
    pub fn learn(&self, kind: Link, nodes: &[Node]) -> Result<()> {
        let add_all = |netlink: &Netlink, ip_of: fn(u16) -> IpAddr| {
            let mut others = nodes.iter().filter(|other| other.number != self.number);
            others.try_for_each(|other| {
                ip::add_neighbour(netlink, self.index, ip_of(other.number), other.mac())
            })
        };
        self.change("add the neighbours", |netlink| {
            add_all(netlink, |node| address::ipv4(node).into())?;
            self.with_ipv6(kind, || add_all(netlink, |node| address::ipv6(node).into()))
        })
    }

    pub fn is_ready(&self) -> Result<bool> {
        let netlink = self.namespace.visit()?;
        let running = link::is_running(&netlink, self.index).trying_to("query an interface")?;
        Ok(running && !ip::is_pending(&netlink, address::ipv6(self.number).into()))
    }

    pub fn set_loss(&self, percent: f64) -> Result<()> {
        self.change("drop frames at the interface", |netlink| {
            tc::set_loss(netlink, self.index, percent, self.blocks_tcp)
                .or_lacks("sch_ingress cls_bpf")
        })
    }

    pub fn set_offload(&self, on: bool) -> Result<()> {
        self.change("change the offloads", |_| {
            ethtool::set_offload(self.index, on)
        })
    }

    pub fn set_throttle(&self, throttle: Option<Throttle>) -> Result<()> {
        self.change("throttle the interface", |netlink| {
            tc::set_throttle(netlink, self.index, throttle, self.mtu).or_lacks("sch_tbf")
        })
    }

    pub fn delete_interface(&self) -> Result<()> {
        self.change("delete the interface", |netlink| {
            link::delete(netlink, self.index)
        })
    }

    fn mac(&self) -> Mac {
        address::mac(self.number, self.generation)
    }

    /// A machine without IPv6 can still have a lab, as long as the daemons do not need it.
    fn with_ipv6(&self, kind: Link, step: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        match kind {
            Link::Udp6 => step(),
            _ if self.mtu < IPV6_MIN_MTU => Ok(()),
            _ => ignoring(
                &[libc::EAFNOSUPPORT, libc::EOPNOTSUPP, libc::EACCES],
                step(),
            ),
        }
    }

    fn change(&self, action: &str, step: impl FnOnce(&Netlink) -> io::Result<()>) -> Result<()> {
        step(&self.namespace.visit()?).trying_to(format_args!("{action} of node {}", self.number))
    }
}
