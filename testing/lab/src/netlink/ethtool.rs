//! Segmentation offload, through ethtool's generic netlink family (Linux 5.7 and later).

use std::io;

use libc::{CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME, CTRL_CMD_GETFAMILY, GENL_ID_CTRL};
use netlink_packet_core::{NlasIterator, parse_u16};
use netlink_sys::{Socket, protocols};

use super::{Attribute, Device, Netlink};

const ETHTOOL_MSG_FEATURES_SET: u8 = 12;
const ETHTOOL_A_FEATURES_HEADER: u16 = 1;
const ETHTOOL_A_FEATURES_WANTED: u16 = 3;
const ETHTOOL_A_HEADER_DEV_INDEX: u16 = 1;
const ETHTOOL_A_BITSET_BITS: u16 = 3;
const ETHTOOL_A_BITSET_BITS_BIT: u16 = 1;
const ETHTOOL_A_BITSET_BIT_NAME: u16 = 2;
const ETHTOOL_A_BITSET_BIT_VALUE: u16 = 3;

/// With these off, every TCP or UDP packet is cut to the MTU before it leaves.
const FEATURES: [&str; 6] = [
    "tx-generic-segmentation",
    "tx-tcp-segmentation",
    "tx-tcp-ecn-segmentation",
    "tx-tcp-mangleid-segmentation",
    "tx-tcp6-segmentation",
    "tx-udp-segmentation",
];

impl Device {
    /// This process must still be in its namespace.
    pub fn set_offload(&self, on: bool) -> io::Result<()> {
        let bit = |name| {
            let name = Attribute::text(ETHTOOL_A_BITSET_BIT_NAME, name);
            let value = on.then(|| Attribute::bytes(ETHTOOL_A_BITSET_BIT_VALUE, []));
            Attribute::nested(ETHTOOL_A_BITSET_BITS_BIT, [name].into_iter().chain(value))
        };
        let bits = Attribute::nested(ETHTOOL_A_BITSET_BITS, FEATURES.map(bit));
        let device = Attribute::u32(ETHTOOL_A_HEADER_DEV_INDEX, self.index);
        let attributes = [
            Attribute::nested(ETHTOOL_A_FEATURES_HEADER, [device]),
            Attribute::nested(ETHTOOL_A_FEATURES_WANTED, [bits]),
        ];
        let netlink = Netlink(Socket::new(protocols::NETLINK_GENERIC)?);
        let family = find_family(&netlink)?;
        netlink.request(family, 0, &header(ETHTOOL_MSG_FEATURES_SET), &attributes)?;
        Ok(())
    }
}

fn find_family(netlink: &Netlink) -> io::Result<u16> {
    let header = header(CTRL_CMD_GETFAMILY as u8);
    let name = Attribute::text(CTRL_ATTR_FAMILY_NAME as u16, "ethtool");
    let reply = netlink.request(GENL_ID_CTRL as u16, 0, &header, &[name])?;
    let attributes = reply.get(header.len()..).unwrap_or_default();
    let id = NlasIterator::new(attributes)
        .map_err(io::Error::other)?
        .find(|attribute| attribute.kind() == CTRL_ATTR_FAMILY_ID as u16)
        .ok_or(io::ErrorKind::InvalidData)?;
    parse_u16(id.value()).map_err(io::Error::other)
}

/// `struct genlmsghdr`, for version 1 of a family.
fn header(command: u8) -> [u8; 4] {
    [command, 1, 0, 0]
}
