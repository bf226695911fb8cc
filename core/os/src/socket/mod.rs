//! Messages and descriptors between a task and its daemon, on Unix `SOCK_SEQPACKET` sockets.

mod claim;
mod connection;
mod listener;
mod peer;
mod rights;
mod untrusted;

use std::os::fd::OwnedFd;

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use crate::descriptor::above_standard;

pub use claim::BindError;
pub use connection::Connection;
pub use listener::Listener;
pub use peer::Credentials;
pub use rights::MAX_DESCRIPTORS;
pub use untrusted::{bind_with_password, take_descriptors};

/// The longest path that `sockaddr_un` holds, in bytes.
const MAX_PATH: usize = 107;

fn open(flags: SockFlag) -> nix::Result<OwnedFd> {
    socket(
        AddressFamily::Unix,
        SockType::SeqPacket,
        flags | SockFlag::SOCK_CLOEXEC,
        None,
    )
    .and_then(above_standard)
}
