//! Sockets on a lab's nodes, in the hands of a test that stays outside.
//!
//! A socket belongs for life to the namespace in which it was made. So this program runs itself on
//! the node, and that copy makes the socket and passes it back.

use std::env;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use mbcf_lab::{INTERFACE, Lab};
use rustix::net::{
    AddressFamily, Protocol, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags,
    SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketType,
};

use crate::{config, start, stdout_of};

/// Tells the copy what to make: `raw`, or the address for a UDP socket.
const WANTED: &str = "LAB_TEST_SOCKET";
const ETHERTYPE: u16 = 0x6666;

/// A UDP socket bound to `ip`.
pub fn udp(lab: &Lab, node: u16, ip: impl Into<IpAddr>) -> UdpSocket {
    borrow(lab, node, &ip.into().to_string())
}

/// UDP sockets on two nodes, connected to each other.
pub fn udp_pair(lab: &Lab, one: u16, other: u16) -> (UdpSocket, UdpSocket) {
    connect(udp(lab, one, lab.ip(one)), udp(lab, other, lab.ip(other)))
}

pub fn connect(one: UdpSocket, other: UdpSocket) -> (UdpSocket, UdpSocket) {
    one.connect(other.local_addr().unwrap()).unwrap();
    other.connect(one.local_addr().unwrap()).unwrap();
    (one, other)
}

/// A packet socket for MBCF's EtherType. `UdpSocket` serves only for its `send` and `recv`.
pub fn raw(lab: &Lab, node: u16) -> UdpSocket {
    borrow(lab, node, "raw")
}

/// A broadcast frame with `payload` bytes after its header.
pub fn frame(payload: usize) -> Vec<u8> {
    let source = [2, 0, 0, 0, 0, 1];
    [
        &[0xff; 6][..],
        &source,
        &ETHERTYPE.to_be_bytes(),
        &vec![0; payload],
    ]
    .concat()
}

/// The length of the next datagram, which must come.
pub fn receive(socket: &UdpSocket) -> usize {
    socket
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    socket
        .recv(&mut vec![0; 65536])
        .unwrap_or_else(|error| panic!("nothing arrived at {socket:?}: {error}"))
}

/// Sends `count` copies of `datagram`, each of which must seem to leave. Returns how many arrive.
pub fn deliveries(from: &UdpSocket, to: &UdpSocket, datagram: &[u8], count: usize) -> usize {
    let drain = || std::iter::from_fn(|| to.recv(&mut [0]).ok()).count();
    let mut arrived = 0;
    to.set_nonblocking(true).unwrap();
    for _ in 0..count {
        assert_eq!(from.send(datagram).unwrap(), datagram.len());
        arrived += drain();
    }
    to.set_nonblocking(false).unwrap();
    to.set_read_timeout(Some(Duration::from_millis(200)))
        .unwrap();
    arrived + drain()
}

fn borrow(lab: &Lab, node: u16, wanted: &str) -> UdpSocket {
    let (ours, theirs) = UnixStream::pair().unwrap();
    stdout_of(
        lab.command(node, env::current_exe().unwrap())
            .args(["--exact", "probe::a_node_lends_its_socket"])
            .env(WANTED, wanted)
            .stdin(OwnedFd::from(theirs)),
    );
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC;
    rustix::net::recvmsg(ours, &mut [IoSliceMut::new(&mut [0])], &mut control, flags).unwrap();
    match control.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(mut sockets)) => sockets.next().unwrap().into(),
        _ => panic!("node {node} sent no socket"),
    }
}

fn lend(wanted: &str) {
    let socket: OwnedFd = match wanted {
        "raw" => packet_socket(),
        ip => UdpSocket::bind((ip, 0)).unwrap().into(),
    };
    let sockets = [socket.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    assert!(control.push(SendAncillaryMessage::ScmRights(&sockets)));
    let data = [IoSlice::new(&[0])];
    rustix::net::sendmsg(io::stdin(), &data, &mut control, SendFlags::empty()).unwrap();
}

fn packet_socket() -> OwnedFd {
    let protocol = Protocol::from_raw(u32::from(ETHERTYPE.to_be()).try_into().unwrap());
    let socket = rustix::net::socket(AddressFamily::PACKET, SocketType::RAW, Some(protocol));
    let socket = socket.unwrap();
    let address = nix::ifaddrs::getifaddrs()
        .unwrap()
        .filter(|interface| interface.interface_name == INTERFACE)
        .find_map(|interface| interface.address?.as_link_addr().copied());
    nix::sys::socket::bind(socket.as_raw_fd(), &address.unwrap()).unwrap();
    socket
}

/// Also the entry point of the copy on the node.
#[test]
fn a_node_lends_its_socket() {
    if let Ok(wanted) = env::var(WANTED) {
        return lend(&wanted);
    }
    let lab = start(config(1));
    let socket = udp(&lab, 1, lab.ip(1));
    assert_eq!(socket.local_addr().unwrap().ip().to_string(), "10.66.0.1");
}
