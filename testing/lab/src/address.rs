//! The names and addresses that follow from a node's number.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The name of every node's Ethernet interface.
pub const INTERFACE: &str = "e0";

/// The name of its interface on the standby network, in a lab that has one.
pub const STANDBY_INTERFACE: &str = "e1";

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

/// The bits of an address that name the lab's network.
pub(crate) fn prefix(ip: IpAddr) -> u8 {
    if ip.is_ipv4() { 16 } else { 64 }
}

/// A locally administered address, on network 0 or on the standby network, 1.
pub(crate) fn mac(network: u8, node: u16) -> Mac {
    let [high, low] = node.to_be_bytes();
    [0x02, 0x66, network, 0, high, low]
}

/// Gives a replaced interface another address.
pub(crate) fn renew(mac: &mut Mac) {
    mac[3] = mac[3].wrapping_add(1);
}
