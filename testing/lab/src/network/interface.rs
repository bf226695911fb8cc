//! One end of a cable: a node's interface, or a port of a switch.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::rc::Rc;

use super::namespace::Namespace;
use crate::address::{self, Mac};
use crate::config::IPV6_MIN_MTU;
use crate::error::{Context, Result};
use crate::faults::Throttle;
use crate::netlink::{Device, VethEnd, ignoring};

pub(super) struct Interface {
    pub namespace: Rc<Namespace>,
    pub name: String,
    /// Set when its cable is laid.
    pub index: u32,
    pub mac: Option<Mac>,
    /// One of each family, or none.
    pub ips: Vec<IpAddr>,
    /// Unless the daemons use it, a machine without IPv6 can still have a lab.
    pub needs_ipv6: bool,
    pub mtu: u32,
    pub up: bool,
    pub offload: bool,
    pub loss: f64,
    pub blocks_tcp: bool,
    pub throttle: Option<Throttle>,
}

impl Interface {
    /// One that is up, with no addresses and no faults.
    pub fn new(namespace: &Rc<Namespace>, name: String, mtu: u32) -> Self {
        Self {
            namespace: namespace.clone(),
            name,
            index: 0,
            mac: None,
            ips: Vec::new(),
            needs_ipv6: false,
            mtu,
            up: true,
            offload: true,
            loss: 0.0,
            blocks_tcp: false,
            throttle: None,
        }
    }

    pub fn veth_end(&self) -> VethEnd<'_> {
        VethEnd {
            namespace: self.namespace.file.as_fd(),
            name: &self.name,
            index: self.index,
            mac: self.mac,
        }
    }

    /// Acts on it in the kernel. `action` completes the sentence "cannot ... e0 of node 1".
    pub fn act<T>(&self, action: &str, step: impl FnOnce(Device) -> io::Result<T>) -> Result<T> {
        let Self {
            namespace, name, ..
        } = self;
        let device = namespace.visit().and_then(|()| Device::open(self.index));
        let outcome = device.and_then(step);
        outcome.trying_to(format_args!("{action} {name} of {}", namespace.owner))
    }

    /// Applies `mtu` and `up`, and puts back the addresses and neighbours that Linux forgets
    /// when those change.
    pub fn configure(&self, nodes: &[Self]) -> Result<()> {
        self.act("configure", |device| {
            device.set_mtu(self.mtu)?;
            device.forgo_link_local()?;
            device.set_up(self.up)?;
            self.for_each_ip(|_, ip| device.add_address(ip, address::prefix(ip)))
        })?;
        self.learn(nodes)
    }

    /// Tells it the MAC addresses of `nodes`.
    ///
    /// Left to ARP, a lost request would stall traffic for a second, and a lab of more than about
    /// 32 nodes would overflow the machine-wide table. Permanent entries do not count towards it.
    pub fn learn(&self, nodes: &[Self]) -> Result<()> {
        self.act("add the neighbours of", |device| {
            self.for_each_ip(|family, _| {
                let mut others = nodes.iter().filter(|other| other.mac != self.mac);
                others.try_for_each(|other| {
                    device.add_neighbour(other.ips[family], other.mac.unwrap_or_default())
                })
            })
        })
    }

    /// Gives `step` each address that it can have, after its place in `ips`.
    fn for_each_ip(&self, step: impl Fn(usize, IpAddr) -> io::Result<()>) -> io::Result<()> {
        const NO_IPV6: [i32; 3] = [libc::EAFNOSUPPORT, libc::EOPNOTSUPP, libc::EACCES];
        for (family, &ip) in self.ips.iter().enumerate() {
            if ip.is_ipv4() || self.needs_ipv6 {
                step(family, ip)?;
            } else if self.mtu >= IPV6_MIN_MTU {
                ignoring(&NO_IPV6, step(family, ip))?;
            }
        }
        Ok(())
    }

    pub fn is_ready(&self) -> Result<bool> {
        self.act("query", |device| {
            let is_pending = |ip: &IpAddr| ip.is_ipv6() && device.is_pending(*ip);
            Ok(device.is_running()? && !self.ips.iter().any(is_pending))
        })
    }

    pub fn apply_loss(&self) -> Result<()> {
        self.act("drop frames at", |device| {
            needing(
                "sch_ingress cls_bpf",
                device.set_loss(self.loss, self.blocks_tcp),
            )
        })
    }

    pub fn apply_offload(&self) -> Result<()> {
        self.act("change the offloads of", |device| {
            device.set_offload(self.offload)
        })
    }
}

/// Explains the errors by which the kernel says that it has never heard of something.
pub(super) fn needing(modules: &str, outcome: io::Result<()>) -> io::Result<()> {
    outcome.map_err(|error| match error.raw_os_error() {
        Some(libc::ENOENT | libc::EOPNOTSUPP) => io::Error::other(format!(
            "the kernel lacks support for it; try `sudo modprobe -a {modules}`"
        )),
        _ => error,
    })
}
