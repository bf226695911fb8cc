//! Frames in UDP datagrams, for networks that do not carry our EtherType.

mod ports;
pub(super) mod run;

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd};

use mbcf_proto::link::{Address, MAX_FRAME};
use nix::errno::Errno;
use nix::sys::socket::{SockaddrStorage, getsockname};

use super::inbox::{self, Inbox};
use super::outbox::{self, Packing};
use crate::sys::set_int;
pub(super) use ports::Ports;
use run::run_length;

/// The most that the kernel coalesces into one message.
const MAX_MESSAGE: usize = 64 * 1024;

/// What a [`super::Link`] needs on UDP, besides its socket.
#[derive(Debug)]
pub(super) struct Udp {
    pub port: u16,
    /// Whether the kernel has `UDP_SEGMENT`.
    segmenting: bool,
    /// The hosts whose routes have refused it, until the interfaces change.
    pub unsegmented: HashSet<IpAddr>,
    inbox: Inbox,
    /// How many frames the latest message held: our guess for the next.
    frames_per_message: usize,
}

impl Udp {
    pub fn new(socket: BorrowedFd<'_>) -> io::Result<Self> {
        let _ = set_int(socket, libc::SOL_UDP, libc::UDP_GRO, 1);
        Ok(Self {
            port: local_port(socket)?,
            // A kernel without the option would ignore the control message and glue frames together.
            segmenting: set_int(socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok(),
            unsegmented: HashSet::new(),
            inbox: Inbox::new(MAX_MESSAGE),
            frames_per_message: 1,
        })
    }

    pub fn disable_offload(&mut self, socket: BorrowedFd<'_>) {
        self.segmenting = false;
        let _ = set_int(socket, libc::SOL_UDP, libc::UDP_GRO, 0);
    }

    #[inline]
    pub fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        limit: usize,
        mut each: impl FnMut(Address, &[u8]),
    ) -> usize {
        // Rubbish counts towards the limit, so that a flood of it cannot hold us here.
        let (mut seen, mut given) = (0, 0);
        while seen < limit {
            let wanted = ((limit - seen) / self.frames_per_message).clamp(1, inbox::DEPTH);
            let messages = self.inbox.receive(socket, wanted);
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

    pub fn send(
        &mut self,
        socket: BorrowedFd<'_>,
        to: SocketAddr,
        frames: &[&mut [u8]],
        errors: &mut u64,
    ) -> usize {
        let host = to.ip();
        let mut segmenting = self.segmenting && !self.unsegmented.contains(&host);
        // Linux lets a dual-stack socket send to a plain IPv4 address.
        let to = SockaddrStorage::from(to);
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
            let (run, errors_before) = (&rest[..run_length(rest)], *errors);
            let sent = outbox::send_each(socket, &to, run, Packing::Plain, errors);
            taken += sent;
            if sent < run.len() {
                return taken;
            }
            let refused = run.len() > 1 && matches!(errno, Errno::EIO | Errno::EINVAL);
            if refused && *errors == errors_before {
                segmenting = false;
                self.unsegmented.insert(host);
            }
        }
        taken + outbox::send_each(socket, &to, &frames[taken..], Packing::Plain, errors)
    }
}

fn local_port(socket: BorrowedFd<'_>) -> nix::Result<u16> {
    let address: SockaddrStorage = getsockname(socket.as_raw_fd())?;
    let v4 = address.as_sockaddr_in().map(|v4| v4.port());
    let v6 = address.as_sockaddr_in6().map(|v6| v6.port());
    v4.or(v6).ok_or(Errno::EINVAL)
}
