//! Captures and injects raw frames on a node's interface.

use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd};

use mbcf_lab::INTERFACE;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockProtocol, SockType};

use super::child::Line;
use super::{Cluster, Via};

/// A packet socket. `UdpSocket` serves only for its `send` and `recv`.
pub struct Tap(UdpSocket);

impl Cluster {
    /// From now on, sees every frame that enters or leaves the node.
    pub fn tap(&self, node: u16) -> Tap {
        let lender = self.child(node, Via::Daemon, lender);
        Tap(lender.line.take_fd().into())
    }
}

impl Tap {
    /// The frames of any protocol since the last call, as far as the socket's buffer held them.
    pub fn frames(&self) -> Vec<Vec<u8>> {
        let mut buffer = vec![0; 1 << 16];
        let next = || {
            let len = self.0.recv(&mut buffer).ok()?;
            Some(buffer[..len].to_vec())
        };
        std::iter::from_fn(next).collect()
    }

    /// Those of [`Tap::frames`] that contain `marker`.
    pub fn frames_with(&self, marker: &[u8]) -> Vec<Vec<u8>> {
        let mut frames = self.frames();
        frames.retain(|frame| contains(frame, marker));
        frames
    }

    /// Sends a frame out of the node.
    pub fn inject(&self, frame: &[u8]) {
        assert_eq!(self.0.send(frame).unwrap(), frame.len());
    }
}

pub fn contains(frame: &[u8], marker: &[u8]) -> bool {
    frame.windows(marker.len()).any(|window| window == marker)
}

/// A socket stays in the namespace where it was made, so one made here works for the parent.
#[test]
#[ignore = "a role"]
fn lender() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let (family, flags) = (AddressFamily::Packet, SockFlag::SOCK_NONBLOCK);
    let tap = socket::socket(family, SockType::Raw, flags, SockProtocol::EthAll).unwrap();
    let mut interfaces = nix::ifaddrs::getifaddrs().unwrap();
    let address = interfaces.find_map(|interface| {
        let address = *interface.address?.as_link_addr()?;
        (interface.interface_name == INTERFACE).then_some(address)
    });
    socket::bind(tap.as_raw_fd(), &address.unwrap()).unwrap();
    parent.pass(tap.as_fd());
}
