//! IP addresses and neighbours. Every request here can be repeated.

use std::io;
use std::net::IpAddr;

use libc::{IFA_LOCAL, NDA_DST, NDA_LLADDR, NUD_PERMANENT, RTM_NEWADDR, RTM_NEWNEIGH};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Attribute, Device};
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

impl Device {
    /// Adds an address without duplicate detection, which would take a second or two.
    pub fn add_address(&self, ip: IpAddr, prefix: u8) -> io::Result<()> {
        let header = AddressHeader {
            family: family(ip),
            prefix,
            flags: if ip.is_ipv6() { IFA_F_NODAD } else { 0 },
            scope: libc::RT_SCOPE_UNIVERSE,
            index: self.index,
        };
        self.put(RTM_NEWADDR, header.as_bytes(), &[address(IFA_LOCAL, ip)])
    }

    /// Adds a permanent entry to the ARP or neighbour discovery table.
    pub fn add_neighbour(&self, ip: IpAddr, mac: Mac) -> io::Result<()> {
        let header = NeighbourHeader {
            family: family(ip),
            index: self.index,
            state: NUD_PERMANENT,
            ..NeighbourHeader::default()
        };
        let attributes = [address(NDA_DST, ip), Attribute::bytes(NDA_LLADDR, mac)];
        self.put(RTM_NEWNEIGH, header.as_bytes(), &attributes)
    }

    /// Whether `ip` is routed, but not yet to ourselves. Linux installs the local route of a new
    /// IPv6 address from a work queue, and until then drops what arrives for it.
    pub fn is_pending(&self, ip: IpAddr) -> bool {
        let header = RouteHeader {
            family: family(ip),
            ..RouteHeader::default()
        };
        let (header, to) = (header.as_bytes(), address(libc::RTA_DST, ip));
        // An error means that there is no such network here, and so nothing to wait for.
        let reply = self.netlink.request(libc::RTM_GETROUTE, 0, header, &[to]);
        RouteHeader::read_from_prefix(&reply.unwrap_or_default())
            .is_ok_and(|(route, _)| route.kind == libc::RTN_UNICAST)
    }
}

fn family(ip: IpAddr) -> u8 {
    match ip {
        IpAddr::V4(_) => libc::AF_INET as u8,
        IpAddr::V6(_) => libc::AF_INET6 as u8,
    }
}

fn address(kind: u16, ip: IpAddr) -> Attribute {
    match ip {
        IpAddr::V4(ip) => Attribute::bytes(kind, ip.octets()),
        IpAddr::V6(ip) => Attribute::bytes(kind, ip.octets()),
    }
}
