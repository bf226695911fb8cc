//! IP addresses and neighbours. Both requests can be repeated.

use std::io;
use std::net::IpAddr;

use libc::{IFA_LOCAL, NDA_DST, NDA_LLADDR, NUD_PERMANENT, RTM_NEWADDR, RTM_NEWNEIGH};
use zerocopy::{Immutable, IntoBytes};

use super::{Attribute, CREATE_OR_REPLACE, Netlink};
use crate::address::Mac;

const IFA_F_NODAD: u8 = 0x02;

/// `struct ifaddrmsg`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct AddressHeader {
    family: u8,
    prefix: u8,
    flags: u8,
    scope: u8,
    index: u32,
}

/// `struct ndmsg`.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct NeighbourHeader {
    family: u8,
    padding: [u8; 3],
    index: u32,
    state: u16,
    flags: u8,
    kind: u8,
}

/// Adds an address that can be used at once, with no wait for duplicate detection.
pub(crate) fn add_address(netlink: &Netlink, index: u32, ip: IpAddr, prefix: u8) -> io::Result<()> {
    let (family, octets) = split(ip);
    let header = AddressHeader {
        family,
        prefix,
        flags: if ip.is_ipv6() { IFA_F_NODAD } else { 0 },
        scope: libc::RT_SCOPE_UNIVERSE,
        index,
    };
    let attributes = [Attribute::bytes(IFA_LOCAL, octets)];
    netlink.request(
        RTM_NEWADDR,
        CREATE_OR_REPLACE,
        header.as_bytes(),
        &attributes,
    )?;
    Ok(())
}

/// Adds a permanent entry to the ARP or neighbour discovery table.
pub(crate) fn add_neighbour(netlink: &Netlink, index: u32, ip: IpAddr, mac: Mac) -> io::Result<()> {
    let (family, octets) = split(ip);
    let header = NeighbourHeader {
        family,
        index,
        state: NUD_PERMANENT,
        ..NeighbourHeader::default()
    };
    let attributes = [
        Attribute::bytes(NDA_DST, octets),
        Attribute::bytes(NDA_LLADDR, mac),
    ];
    netlink.request(
        RTM_NEWNEIGH,
        CREATE_OR_REPLACE,
        header.as_bytes(),
        &attributes,
    )?;
    Ok(())
}

fn split(ip: IpAddr) -> (u8, Vec<u8>) {
    match ip {
        IpAddr::V4(ip) => (libc::AF_INET as u8, ip.octets().into()),
        IpAddr::V6(ip) => (libc::AF_INET6 as u8, ip.octets().into()),
    }
}
