//! The bridge or bond that an interface is a port of.

use std::os::fd::AsRawFd;

use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The kinds of master that take every frame which arrives at their ports.
const KINDS: [&[u8]; 3] = [b"bridge\0", b"bond\0", b"team\0"];

/// `struct nlmsghdr`, then `struct ifinfomsg`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Head {
    len: u32,
    kind: u16,
    flags: u16,
    sequence_and_port: [u32; 2],
    family_and_type: u32,
    index: u32,
    flags_and_change: [u32; 2],
}

/// The index of the master of the interface with this index, if it has one of those kinds.
pub fn master_of(index: u32) -> nix::Result<Option<u32>> {
    let (flags, route) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute);
    let netlink = socket(AddressFamily::Netlink, SockType::Raw, flags, route)?;
    let request = Head {
        len: size_of::<Head>() as u32,
        kind: libc::RTM_GETLINK,
        flags: libc::NLM_F_REQUEST as u16,
        index,
        ..Head::default()
    };
    send(netlink.as_raw_fd(), request.as_bytes(), MsgFlags::empty())?;
    let mut answer = vec![0; 32 * 1024];
    let len = recv(netlink.as_raw_fd(), &mut answer, MsgFlags::empty())?;
    let master = || {
        let (head, attributes) = Head::read_from_prefix(&answer[..len]).ok()?;
        let info =
            find(attributes, libc::IFLA_LINKINFO).filter(|_| head.kind == libc::RTM_NEWLINK)?;
        find(info, libc::IFLA_INFO_SLAVE_KIND).filter(|kind| KINDS.contains(kind))?;
        u32::read_from_bytes(find(attributes, libc::IFLA_MASTER)?).ok()
    };
    Ok(master())
}

/// The value of the first attribute of this kind.
fn find(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let ([len, kind], _) = <[u16; 2]>::read_from_prefix(attributes).ok()?;
        let value = attributes.get(4..len.into())?;
        if kind & libc::NLA_TYPE_MASK as u16 == wanted {
            return Some(value);
        }
        attributes = attributes.get(usize::from(len).next_multiple_of(4)..)?;
    }
}
