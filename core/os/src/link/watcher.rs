//! News of changes to interfaces.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};

/// A netlink socket that is readable once an interface or an address has changed.
///
/// The messages are never parsed. Looking the interfaces up again is simpler, and is right even
/// when messages were lost.
#[derive(Debug)]
pub(super) struct Watcher(OwnedFd);

impl Watcher {
    pub(super) fn new() -> nix::Result<Self> {
        let (flags, route) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute);
        let fd = socket(AddressFamily::Netlink, SockType::Raw, flags, route)?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
        Ok(Self(fd))
    }

    pub(super) fn drain(&self) {
        let discard = || recv(self.0.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT);
        while matches!(discard(), Ok(_) | Err(Errno::ENOBUFS)) {}
    }
}

impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
