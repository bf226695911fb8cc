//! IP addresses and neighbours. Every request here can be repeated.

use std::io;
use std::net::IpAddr;

use libc::{IFA_LOCAL, NDA_DST, NDA_LLADDR, NUD_PERMANENT, RTM_NEWADDR, RTM_NEWNEIGH};
use zerocopy::{FromBytes, Immutable, IntoBytes};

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

/// `struct rtmsg`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RouteHeader {
    family: u8,
    unused: [u8; 6],
    kind: u8,
    flags: u32,
}

/// Adds an address without duplicate detection, which would take a second or two.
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

/// Whether `ip` is routed, but not yet to ourselves. Linux installs the local route of a new
/// IPv6 address from a work queue, and until then drops what arrives for it.
pub(crate) fn is_pending(netlink: &Netlink, ip: IpAddr) -> bool {
    let (family, octets) = split(ip);
    let header = RouteHeader {
        family,
        ..RouteHeader::default()
    };
    let destination = Attribute::bytes(libc::RTA_DST, octets);
    // An error means that there is no such network here, and so nothing to wait for.
    let reply = netlink.request(libc::RTM_GETROUTE, 0, header.as_bytes(), &[destination]);
    RouteHeader::read_from_prefix(&reply.unwrap_or_default())
        .is_ok_and(|(route, _)| route.kind == libc::RTN_UNICAST)
}

fn split(ip: IpAddr) -> (u8, Vec<u8>) {
    match ip {
        IpAddr::V4(ip) => (libc::AF_INET as u8, ip.octets().into()),
        IpAddr::V6(ip) => (libc::AF_INET6 as u8, ip.octets().into()),
    }
}
