//! The names and addresses that follow from a node's number.

use std::net::{Ipv4Addr, Ipv6Addr};

/// The name of every node's Ethernet interface.
pub const INTERFACE: &str = "e0";

/// The name of its interface on the standby network, in a lab that has one.
pub const STANDBY_INTERFACE: &str = "e1";

pub(crate) const IPV4_PREFIX: u8 = 16;
pub(crate) const IPV6_PREFIX: u8 = 64;
pub(crate) const UDP_PORT: u16 = 6666;

pub(crate) type Mac = [u8; 6];

pub(crate) fn hostname(node: u16) -> String {
    format!("node{node}")
}

pub(crate) fn ipv4(node: u16) -> Ipv4Addr {
    let [high, low] = node.to_be_bytes();
    Ipv4Addr::new(10, 66, high, low)
}

pub(crate) fn ipv6(node: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xfd66, 0, 0, 0, 0, 0, 0, node)
}

/// A locally administered address. `generation` counts how often the interface was replaced.
pub(crate) fn mac(node: u16, generation: u8) -> Mac {
    let [high, low] = node.to_be_bytes();
    [0x02, 0x66, 0, generation, high, low]
}

pub(crate) fn standby_mac(node: u16) -> Mac {
    let [high, low] = node.to_be_bytes();
    [0x02, 0x66, 1, 0, high, low]
}
