//! Making, changing and deleting interfaces.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{
    IFLA_ADDRESS, IFLA_AF_SPEC, IFLA_IFNAME, IFLA_INFO_DATA, IFLA_INFO_KIND, IFLA_INFO_SLAVE_DATA,
    IFLA_LINKINFO, IFLA_MASTER, IFLA_MTU, IFLA_NET_NS_FD, RTM_DELLINK, RTM_GETLINK, RTM_NEWLINK,
};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NlasIterator};
use zerocopy::{Immutable, IntoBytes};

use super::{Attribute, Netlink};
use crate::address::Mac;

const IF_OPER_UP: u8 = 6;
const VETH_INFO_PEER: u16 = 1;
const IFLA_BR_MCAST_SNOOPING: u16 = 23;
const IFLA_BRPORT_MODE: u16 = 4;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;

/// `struct ifinfomsg`.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    family: u16,
    device_type: u16,
    index: u32,
    flags: u32,
    flags_to_change: u32,
}

impl Header {
    fn of(index: u32) -> Self {
        Self {
            index,
            ..Self::default()
        }
    }
}

/// One end of a veth pair that is yet to be made.
pub(crate) struct VethEnd<'a> {
    pub namespace: BorrowedFd<'a>,
    pub name: &'a str,
    pub index: u32,
    pub mac: Option<Mac>,
}

impl VethEnd<'_> {
    fn attributes(&self) -> Vec<Attribute> {
        let mut attributes = vec![
            Attribute::text(IFLA_IFNAME, self.name),
            Attribute::u32(IFLA_NET_NS_FD, self.namespace.as_raw_fd().cast_unsigned()),
        ];
        attributes.extend(self.mac.map(|mac| Attribute::bytes(IFLA_ADDRESS, mac)));
        attributes
    }
}

pub(crate) fn add_veth(netlink: &Netlink, one: &VethEnd, other: &VethEnd) -> io::Result<()> {
    let peer_header = Header::of(other.index);
    let peer = Attribute::structure(VETH_INFO_PEER, peer_header.as_bytes(), other.attributes());
    add(netlink, one.index, one.attributes(), "veth", peer)
}

/// A bridge that floods all multicast, as a simple switch does.
pub(crate) fn add_bridge(netlink: &Netlink, name: &str, index: u32) -> io::Result<()> {
    let name = Attribute::text(IFLA_IFNAME, name);
    let no_snooping = Attribute::bytes(IFLA_BR_MCAST_SNOOPING, [0]);
    add(netlink, index, vec![name], "bridge", no_snooping)
}

fn add(
    netlink: &Netlink,
    index: u32,
    mut attributes: Vec<Attribute>,
    kind: &str,
    data: Attribute,
) -> io::Result<()> {
    let kind = Attribute::text(IFLA_INFO_KIND, kind);
    let data = Attribute::nested(IFLA_INFO_DATA, [data]);
    attributes.push(Attribute::nested(IFLA_LINKINFO, [kind, data]));
    let (flags, header) = (NLM_F_CREATE | NLM_F_EXCL, Header::of(index));
    netlink.request(RTM_NEWLINK, flags, header.as_bytes(), &attributes)?;
    Ok(())
}

pub(crate) fn delete(netlink: &Netlink, index: u32) -> io::Result<()> {
    netlink.request(RTM_DELLINK, 0, Header::of(index).as_bytes(), &[])?;
    Ok(())
}

/// Whether the interface is up, has a carrier, and the kernel has acted on that.
pub(crate) fn is_running(netlink: &Netlink, index: u32) -> io::Result<bool> {
    let reply = netlink.request(RTM_GETLINK, 0, Header::of(index).as_bytes(), &[])?;
    let attributes = reply.get(size_of::<Header>()..).unwrap_or_default();
    let mut attributes = NlasIterator::new(attributes).map_err(io::Error::other)?;
    Ok(attributes.any(|it| it.kind() == libc::IFLA_OPERSTATE && it.value() == [IF_OPER_UP]))
}

pub(crate) fn set_up(netlink: &Netlink, index: u32, up: bool) -> io::Result<()> {
    let header = Header {
        flags: if up { libc::IFF_UP as u32 } else { 0 },
        flags_to_change: libc::IFF_UP as u32,
        ..Header::of(index)
    };
    netlink.request(RTM_NEWLINK, 0, header.as_bytes(), &[])?;
    Ok(())
}

pub(crate) fn set_mtu(netlink: &Netlink, index: u32, mtu: u32) -> io::Result<()> {
    change(netlink, index, Attribute::u32(IFLA_MTU, mtu))
}

pub(crate) fn join_bridge(netlink: &Netlink, index: u32, bridge: u32) -> io::Result<()> {
    change(netlink, index, Attribute::u32(IFLA_MASTER, bridge))
}

pub(crate) fn set_hairpin(netlink: &Netlink, index: u32, on: bool) -> io::Result<()> {
    let mode = Attribute::bytes(IFLA_BRPORT_MODE, [u8::from(on)]);
    let port = Attribute::nested(IFLA_INFO_SLAVE_DATA, [mode]);
    change(netlink, index, Attribute::nested(IFLA_LINKINFO, [port]))
}

/// Keeps the interface from taking a link-local IPv6 address and soliciting routers from it.
pub(crate) fn forgo_link_local(netlink: &Netlink, index: u32) -> io::Result<()> {
    let mode = Attribute::bytes(IFLA_INET6_ADDR_GEN_MODE, [IN6_ADDR_GEN_MODE_NONE]);
    let ipv6 = Attribute::nested(libc::AF_INET6 as u16, [mode]);
    let outcome = change(netlink, index, Attribute::nested(IFLA_AF_SPEC, [ipv6]));
    // An interface without IPv6 has nothing to forgo.
    super::ignoring(&[libc::EAFNOSUPPORT], outcome)
}

fn change(netlink: &Netlink, index: u32, attribute: Attribute) -> io::Result<()> {
    netlink.request(RTM_NEWLINK, 0, Header::of(index).as_bytes(), &[attribute])?;
    Ok(())
}
