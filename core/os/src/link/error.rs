//! Why a link cannot be opened.

use std::io;
use std::net::SocketAddr;

use mbcf_proto::link::Rail;
use nix::errno::Errno;

/// Why a [`super::Hub`] cannot be made. Each message names the cure.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// No interface has the name.
    #[error("there is no interface '{name}': choose one of {}", .existing.join(", "))]
    NoSuchInterface {
        /// The name asked for.
        name: String,
        /// The names that exist.
        existing: Vec<String>,
    },
    /// The interface is a tunnel or the like.
    #[error("'{0}' does not carry Ethernet frames: choose another interface, or use UDP")]
    NotEthernet(String),
    /// There are none, too many, or two of one name.
    #[error("a node has 1 to {} interfaces: name each of them once", Rail::COUNT)]
    InterfaceList,
    /// The process may not open packet sockets.
    #[error(
        "raw Ethernet needs CAP_NET_RAW: run `sudo setcap cap_net_raw+ep {program}`, or use UDP"
    )]
    NoCapability {
        /// The path of this executable.
        program: String,
    },
    /// Another socket has the address.
    #[error("UDP address {0} is in use: stop what holds it, or choose another port")]
    AddressInUse(SocketAddr),
    /// No interface has the address.
    #[error("{} is not an address of this host: choose one that `ip address` lists", .0.ip())]
    NotLocal(SocketAddr),
    /// The port is reserved for privileged processes.
    #[error("UDP port {0} needs privilege: choose one above 1023")]
    PrivilegedPort(u16),
    /// The lanes' ports would start at 0 or run past 65535.
    #[error("the lanes' ports cannot start at {0}: choose a port from 1 to 65473")]
    LanePorts(u16),
    /// The kernel refused.
    #[error("cannot open the link: {0}")]
    Io(#[from] io::Error),
}

impl From<Errno> for LinkError {
    fn from(errno: Errno) -> Self {
        Self::Io(errno.into())
    }
}
