//! The description of a lab before it starts.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

const NO_STREAMS: &str = "--stream-port=off";

/// The most nodes that a lab can have.
pub const MAX_NODES: u16 = 250;

/// What a veth interface accepts.
pub(crate) const MTU_RANGE: RangeInclusive<u32> = 68..=65535;

/// Linux takes IPv6 away from an interface with a smaller MTU.
pub(crate) const IPV6_MIN_MTU: u32 = 1280;

/// How the daemons reach one another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Link {
    /// Raw Ethernet frames.
    Ethernet,
    /// UDP over IPv4.
    Udp,
    /// UDP over IPv6.
    Udp6,
    /// UDP on 127.0.0.1, for machines that forbid namespaces. It allows no faults.
    Loopback,
}

/// The settings of a lab. [`Lab::start`](crate::Lab::start) checks them.
#[derive(Debug, Clone)]
#[must_use]
pub struct Config {
    pub(crate) mbcfctl: PathBuf,
    pub(crate) plan: Plan,
    pub(crate) pin: bool,
    pub(crate) daemons: bool,
    pub(crate) secret: bool,
    pub(crate) daemon_args: Vec<OsString>,
    pub(crate) capture: Option<PathBuf>,
}

/// The settings that shape the network.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub nodes: u16,
    pub link: Link,
    pub mtu: u32,
    pub loss: f64,
    pub offload: bool,
    pub switch: bool,
    pub standby: bool,
}

impl Config {
    /// Three nodes on lossless Ethernet with an MTU of 1500. `mbcfctl` is that program's path.
    pub fn new(mbcfctl: impl Into<PathBuf>) -> Self {
        Self {
            mbcfctl: mbcfctl.into(),
            plan: Plan {
                nodes: 3,
                link: Link::Ethernet,
                mtu: 1500,
                loss: 0.0,
                offload: true,
                switch: false,
                standby: false,
            },
            pin: false,
            daemons: true,
            secret: false,
            daemon_args: Vec::new(),
            capture: None,
        }
    }

    /// The number of nodes, up to [`MAX_NODES`]. They are numbered from 1.
    pub fn nodes(mut self, nodes: u16) -> Self {
        self.plan.nodes = nodes;
        self
    }

    /// How the daemons reach one another.
    pub fn link(mut self, link: Link) -> Self {
        self.plan.link = link;
        self
    }

    /// The MTU of every node's interface.
    pub fn mtu(mut self, mtu: u32) -> Self {
        self.plan.mtu = mtu;
        self
    }

    /// The share of frames lost on the way to each node. See [`Lab::set_loss`](crate::Lab::set_loss).
    pub fn loss(mut self, percent: f64) -> Self {
        self.plan.loss = percent;
        self
    }

    /// Whether TCP and UDP may send packets larger than the MTU uncut. On by default.
    pub fn offload(mut self, on: bool) -> Self {
        self.plan.offload = on;
        self
    }

    /// Puts a switch between two nodes, which would otherwise share one cable.
    /// A lab of any other size always has one.
    pub fn switch(mut self, on: bool) -> Self {
        self.plan.switch = on;
        self
    }

    /// Adds a second Ethernet with a switch of its own, for the daemons to fail over to. It has the
    /// first's MTU and loss, and no IP addresses.
    pub fn standby(mut self, on: bool) -> Self {
        self.plan.standby = on;
        self
    }

    /// Gives the daemons a new secret, each in its own [`Lab::secret_file`](crate::Lab::secret_file).
    pub fn secret(mut self, on: bool) -> Self {
        self.secret = on;
        self
    }

    /// Keeps node *i*'s daemon and commands on the *i*-th CPU that we may use, wrapping around.
    pub fn pin(mut self, on: bool) -> Self {
        self.pin = on;
        self
    }

    /// Whether each node's daemon starts with the lab. On by default.
    pub fn daemons(mut self, on: bool) -> Self {
        self.daemons = on;
        self
    }

    /// Whether the daemons use TCP streams for large payloads, as they do by default.
    pub fn streams(mut self, on: bool) -> Self {
        self.daemon_args.retain(|argument| argument != NO_STREAMS);
        self.daemon_args((!on).then_some(NO_STREAMS))
    }

    /// Adds arguments to every daemon's command line.
    pub fn daemon_args(mut self, args: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.daemon_args.extend(args.into_iter().map(Into::into));
        self
    }

    /// Writes every frame that a node sends to a pcapng file, which is complete once the lab has
    /// ended. [`Lab::end`](crate::Lab::end) says whether that went well.
    pub fn capture(mut self, file: impl Into<PathBuf>) -> Self {
        self.capture = Some(file.into());
        self
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.capture.is_some() && self.plan.link == Link::Loopback {
            return Err(Error::Invalid(
                "a loopback lab has no network of its own to capture; use another link".into(),
            ));
        }
        self.plan.check()
    }
}

impl Plan {
    pub fn check(&self) -> Result<()> {
        if !(1..=MAX_NODES).contains(&self.nodes) {
            return Err(Error::Invalid(format!(
                "a lab cannot have {} nodes; ask for 1 to {MAX_NODES}",
                self.nodes
            )));
        }
        self.check_mtu(self.mtu)?;
        check_loss(self.loss)?;
        if self.standby && self.link != Link::Ethernet {
            return Err(Error::Invalid(
                "only raw Ethernet fails over; leave out the standby network or the link".into(),
            ));
        }
        if self.link == Link::Loopback && self.loss > 0.0 {
            return Err(needs_namespaces());
        }
        Ok(())
    }

    pub fn check_mtu(&self, mtu: u32) -> Result<()> {
        let least = match self.link {
            Link::Udp6 => IPV6_MIN_MTU,
            _ => *MTU_RANGE.start(),
        };
        let most = *MTU_RANGE.end();
        if (least..=most).contains(&mtu) {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "an MTU of {mtu} is out of range; give {least} to {most} bytes"
        )))
    }
}

pub(crate) fn check_loss(percent: f64) -> Result<()> {
    if (0.0..=100.0).contains(&percent) {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "a loss of {percent}% is impossible; give a percentage from 0 to 100"
    )))
}

pub(crate) fn check_node(node: u16, nodes: u16) -> Result<()> {
    if (1..=nodes).contains(&node) {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "this lab has no node {node}; choose from 1 to {nodes}"
    )))
}

pub(crate) fn needs_namespaces() -> Error {
    Error::Invalid("a loopback lab has no network of its own to disturb; use another link".into())
}
