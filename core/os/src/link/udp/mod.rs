//! Frames in UDP datagrams, for networks that do not carry our EtherType.

mod ports;
pub(super) mod run;

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use mbcf_proto::link::{Address, MAX_FRAME};
use nix::errno::Errno;
use nix::sys::socket::SockaddrStorage;

use super::inbox::{self, Inbox};
use super::outbox::{self, Packing};
use super::{Settings, buffers};
use crate::sys::set_int;
pub(super) use ports::Ports;
use run::run_length;

/// The most that the kernel coalesces into one message.
const MAX_MESSAGE: usize = 64 * 1024;

/// The UDP form of a [`super::Link`].
#[derive(Debug)]
pub struct UdpLink {
    socket: UdpSocket,
    port: u16,
    max_frame: usize,
    capacity: usize,
    /// Whether the kernel has `UDP_SEGMENT`.
    segmenting: bool,
    /// The hosts whose routes have refused it, until the interfaces change.
    unsegmented: HashSet<IpAddr>,
    inbox: Inbox,
    /// How many frames the latest message held: our guess for the next.
    frames_per_message: usize,
    send_errors: u64,
}

impl UdpLink {
    pub(super) fn adopt(socket: OwnedFd, settings: Settings) -> io::Result<Self> {
        let socket = UdpSocket::from(socket);
        let _ = set_int(&socket, libc::SOL_UDP, libc::UDP_GRO, 1);
        let mut link = Self {
            port: socket.local_addr()?.port(),
            max_frame: 0,
            capacity: 0,
            // A kernel without the option would ignore the control message and glue frames together.
            segmenting: set_int(&socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok(),
            unsegmented: HashSet::new(),
            inbox: Inbox::new(MAX_MESSAGE),
            frames_per_message: 1,
            send_errors: 0,
            socket,
        };
        link.update(settings);
        Ok(link)
    }

    pub(super) fn update(&mut self, settings: Settings) {
        self.unsegmented.clear();
        self.max_frame = settings.max_frame();
        self.capacity = buffers::receive_capacity(&self.socket, self.max_frame);
    }

    pub(super) fn disable_offload(&mut self) {
        self.segmenting = false;
        let _ = set_int(&self.socket, libc::SOL_UDP, libc::UDP_GRO, 0);
    }

    #[inline]
    pub(super) fn receive(&mut self, limit: usize, mut each: impl FnMut(Address, &[u8])) -> usize {
        // Rubbish counts towards the limit, so that a flood of it cannot hold us here.
        let (mut seen, mut given) = (0, 0);
        while seen < limit {
            let wanted = ((limit - seen) / self.frames_per_message).clamp(1, inbox::DEPTH);
            let messages = self.inbox.receive(self.socket.as_fd(), wanted);
            let drained = messages.len() < wanted;
            for message in messages {
                let (from, before) = (Address::Udp(message.sender()), given);
                if (1..=MAX_FRAME).contains(&message.segment) {
                    for frame in message.bytes.chunks(message.segment) {
                        each(from, frame);
                        given += 1;
                    }
                }
                self.frames_per_message = (given - before).max(1);
                seen += self.frames_per_message;
            }
            if drained {
                break;
            }
        }
        given
    }

    pub(super) fn send(&mut self, to: Address, frames: &[&mut [u8]]) -> usize {
        let Address::Udp(to) = to else {
            self.send_errors += frames.len() as u64;
            return frames.len();
        };
        let host = to.ip();
        let mut segmenting = self.segmenting && !self.unsegmented.contains(&host);
        // Linux lets a dual-stack socket send to a plain IPv4 address.
        let (socket, to) = (self.socket.as_fd(), SockaddrStorage::from(to));
        let mut taken = 0;
        while segmenting && taken < frames.len() {
            let rest = &frames[taken..];
            let errno = match outbox::send_some(socket, &to, rest, Packing::Runs) {
                Ok(sent) => {
                    taken += sent;
                    continue;
                }
                Err(Errno::EAGAIN) => return taken,
                Err(errno) => errno,
            };
            // If the same frames pass one by one, it was segmentation that the route refused.
            let (run, errors) = (&rest[..run_length(rest)], self.send_errors);
            let sent = outbox::send_each(socket, &to, run, Packing::Plain, &mut self.send_errors);
            taken += sent;
            if sent < run.len() {
                return taken;
            }
            let refused = run.len() > 1 && matches!(errno, Errno::EIO | Errno::EINVAL);
            if refused && self.send_errors == errors {
                segmenting = false;
                self.unsegmented.insert(host);
            }
        }
        taken
            + outbox::send_each(
                socket,
                &to,
                &frames[taken..],
                Packing::Plain,
                &mut self.send_errors,
            )
    }

    pub(super) fn port(&self) -> u16 {
        self.port
    }

    pub(super) fn max_frame(&self) -> usize {
        self.max_frame
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(super) fn send_errors(&self) -> u64 {
        self.send_errors
    }
}

impl AsFd for UdpLink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
