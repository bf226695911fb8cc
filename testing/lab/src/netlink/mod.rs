//! The few netlink requests that a lab needs, each a plain blocking call.
//!
//! Numbers that `libc` lacks are named as in the kernel's `include/uapi/linux`.

mod attribute;
mod ethtool;
mod ip;
mod link;
mod tc;

use std::io;

use netlink_packet_core::{
    DefaultMessage, Emitable, NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkHeader,
    NetlinkMessage, NetlinkPayload,
};
use netlink_sys::{Socket, protocols};

use self::attribute::Attribute;
pub(crate) use self::link::VethEnd;

/// An interface, which need not exist yet.
pub(crate) struct Device {
    netlink: Netlink,
    index: u32,
}

impl Device {
    /// The one with this index in the current network namespace.
    pub fn open(index: u32) -> io::Result<Self> {
        let netlink = Netlink(Socket::new(protocols::NETLINK_ROUTE)?);
        Ok(Self { netlink, index })
    }

    /// Makes something or replaces it, so the request can be repeated.
    fn put(&self, kind: u16, header: &[u8], attributes: &[Attribute]) -> io::Result<()> {
        let flags = NLM_F_CREATE | NLM_F_REPLACE;
        self.netlink.request(kind, flags, header, attributes)?;
        Ok(())
    }
}

/// A netlink socket. It acts on the network namespace in which it was opened.
struct Netlink(Socket);

impl Netlink {
    /// Sends a family's fixed `header` and its `attributes`, and waits for the acknowledgement.
    /// Returns the reply, which is empty for requests that have none.
    fn request(
        &self,
        kind: u16,
        flags: u16,
        header: &[u8],
        attributes: &[Attribute],
    ) -> io::Result<Vec<u8>> {
        let mut body = header.to_vec();
        attributes.emit(&mut body).map_err(io::Error::other)?;
        let message = NetlinkMessage::new(
            NetlinkHeader::new(NLM_F_REQUEST | NLM_F_ACK | flags, 0, 0),
            DefaultMessage::new(kind, body).into(),
        );
        let mut bytes = Vec::new();
        message.emit(&mut bytes).map_err(io::Error::other)?;
        self.0.send(&bytes, 0)?;

        // Only dumps put several messages in one datagram, and we ask for none.
        let mut reply = Vec::new();
        loop {
            let (datagram, _) = self.0.recv_from_full()?;
            let message = NetlinkMessage::<DefaultMessage>::deserialize(datagram);
            match message.map_err(io::Error::other)?.payload {
                NetlinkPayload::InnerMessage(message) => reply = message.payload().to_vec(),
                NetlinkPayload::Error(status) if status.is_ack() => return Ok(reply),
                NetlinkPayload::Error(status) => return Err(status.to_io()),
                _ => {}
            }
        }
    }
}

/// Treats the failures listed in `harmless` as success.
pub(crate) fn ignoring<T>(harmless: &[i32], result: io::Result<T>) -> io::Result<()> {
    match result {
        Err(error) if harmless.iter().all(|&e| error.raw_os_error() != Some(e)) => Err(error),
        _ => Ok(()),
    }
}
