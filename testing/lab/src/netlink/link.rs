//! Making, changing and deleting interfaces.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{
    IFLA_ADDRESS, IFLA_AF_SPEC, IFLA_IFNAME, IFLA_INFO_DATA, IFLA_INFO_KIND, IFLA_INFO_SLAVE_DATA,
    IFLA_LINKINFO, IFLA_MASTER, IFLA_MTU, IFLA_NET_NS_FD, RTM_DELLINK, RTM_GETLINK, RTM_NEWLINK,
};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NlasIterator};
use zerocopy::{Immutable, IntoBytes};

use super::{Attribute, Device};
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

impl Device {
    /// Makes it as `near`, which has its index.
    pub fn add_veth(&self, near: &VethEnd, far: &VethEnd) -> io::Result<()> {
        let peer = Attribute::bytes(VETH_INFO_PEER, Header::of(far.index).as_bytes());
        let peer = peer.followed_by(far.attributes());
        self.add(near.attributes(), "veth", peer)
    }

    /// Makes it a bridge that floods all multicast, as a simple switch does.
    pub fn add_bridge(&self, name: &str) -> io::Result<()> {
        let name = Attribute::text(IFLA_IFNAME, name);
        let no_snooping = Attribute::bytes(IFLA_BR_MCAST_SNOOPING, [0]);
        self.add(vec![name], "bridge", no_snooping)
    }

    fn add(&self, mut attributes: Vec<Attribute>, kind: &str, data: Attribute) -> io::Result<()> {
        let kind = Attribute::text(IFLA_INFO_KIND, kind);
        let data = Attribute::nested(IFLA_INFO_DATA, [data]);
        attributes.push(Attribute::nested(IFLA_LINKINFO, [kind, data]));
        self.link_request(RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, &attributes)?;
        Ok(())
    }

    pub fn delete(&self) -> io::Result<()> {
        self.link_request(RTM_DELLINK, 0, &[]).map(drop)
    }

    /// Whether it is up, has a carrier, and the kernel has acted on that.
    pub fn is_running(&self) -> io::Result<bool> {
        let reply = self.link_request(RTM_GETLINK, 0, &[])?;
        let attributes = reply.get(size_of::<Header>()..).unwrap_or_default();
        let mut attributes = NlasIterator::new(attributes).map_err(io::Error::other)?;
        Ok(attributes.any(|it| it.kind() == libc::IFLA_OPERSTATE && it.value() == [IF_OPER_UP]))
    }

    pub fn set_up(&self, up: bool) -> io::Result<()> {
        let header = Header {
            flags: if up { libc::IFF_UP as u32 } else { 0 },
            flags_to_change: libc::IFF_UP as u32,
            ..Header::of(self.index)
        };
        self.netlink
            .request(RTM_NEWLINK, 0, header.as_bytes(), &[])?;
        Ok(())
    }

    pub fn set_mtu(&self, mtu: u32) -> io::Result<()> {
        self.set(Attribute::u32(IFLA_MTU, mtu))
    }

    /// Makes it a port of the bridge with this index, or changes the mode of one.
    pub fn join_bridge(&self, bridge: u32, hairpin: bool) -> io::Result<()> {
        self.set(Attribute::u32(IFLA_MASTER, bridge))?;
        let mode = Attribute::bytes(IFLA_BRPORT_MODE, [u8::from(hairpin)]);
        let port = Attribute::nested(IFLA_INFO_SLAVE_DATA, [mode]);
        self.set(Attribute::nested(IFLA_LINKINFO, [port]))
    }

    /// Keeps it from taking a link-local IPv6 address and soliciting routers from it.
    pub fn forgo_link_local(&self) -> io::Result<()> {
        let mode = Attribute::bytes(IFLA_INET6_ADDR_GEN_MODE, [IN6_ADDR_GEN_MODE_NONE]);
        let ipv6 = Attribute::nested(libc::AF_INET6 as u16, [mode]);
        let outcome = self.set(Attribute::nested(IFLA_AF_SPEC, [ipv6]));
        // An interface without IPv6 has nothing to forgo.
        super::ignoring(&[libc::EAFNOSUPPORT], outcome)
    }

    fn set(&self, attribute: Attribute) -> io::Result<()> {
        self.link_request(RTM_NEWLINK, 0, &[attribute]).map(drop)
    }

    fn link_request(&self, kind: u16, flags: u16, attributes: &[Attribute]) -> io::Result<Vec<u8>> {
        let header = Header::of(self.index);
        self.netlink
            .request(kind, flags, header.as_bytes(), attributes)
    }
}
