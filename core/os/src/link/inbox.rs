//! Receiving many messages in one system call, with nothing allocated.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{fmt, ptr};

use libc::c_int;

use crate::sys::{empty_message, vector};

/// The most messages from one call.
pub(super) const DEPTH: usize = 16;

/// What the kernel says about a message, beside its bytes.
#[repr(C)]
struct Envelope {
    /// Large enough for an IPv4 address too.
    from: libc::sockaddr_in6,
    /// With `segment`, a `UDP_GRO` control message.
    control: libc::cmsghdr,
    segment: c_int,
}

/// Buffers for [`DEPTH`] messages. Those never reached take up no memory.
pub(super) struct Inbox {
    bytes: Box<[u8]>,
    size: usize,
    envelopes: Box<[Envelope]>,
    parts: Box<[libc::iovec]>,
    messages: Box<[libc::mmsghdr]>,
}

// SAFETY: the pointers inside lead only to the inbox's own heap memory.
unsafe impl Send for Inbox {}

/// One message in an [`Inbox`].
pub(super) struct Message<'a> {
    /// Empty if the message did not fit.
    pub bytes: &'a [u8],
    /// The size of the datagrams that were coalesced into it, or else its own size.
    pub segment: usize,
    from: &'a libc::sockaddr_in6,
}

impl Inbox {
    /// Room for messages of up to `size` bytes.
    pub(super) fn new(size: usize) -> Self {
        fn zeroed<T>(zero: impl Fn() -> T) -> Box<[T]> {
            (0..DEPTH).map(|_| zero()).collect()
        }
        Self {
            bytes: vec![0; DEPTH * size].into(),
            size,
            // SAFETY: the structure holds only integers.
            envelopes: zeroed(|| unsafe { std::mem::zeroed() }),
            parts: zeroed(|| vector(ptr::null(), 0)),
            messages: zeroed(|| libc::mmsghdr {
                msg_hdr: empty_message(),
                msg_len: 0,
            }),
        }
    }

    /// Takes up to `limit` messages from the socket. Never blocks.
    #[inline]
    pub(super) fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        limit: usize,
    ) -> impl ExactSizeIterator<Item = Message<'_>> {
        let limit = limit.min(DEPTH);
        let slots = self
            .messages
            .iter_mut()
            .zip(&mut self.parts)
            .zip(&mut self.envelopes);
        for (((message, part), envelope), buffer) in slots
            .zip(self.bytes.chunks_exact_mut(self.size))
            .take(limit)
        {
            *part = vector(buffer.as_mut_ptr(), buffer.len());
            let (header, envelope) = (&mut message.msg_hdr, ptr::from_mut(envelope));
            let control = std::mem::offset_of!(Envelope, control);
            (header.msg_iov, header.msg_iovlen) = (part, 1);
            header.msg_name = envelope.cast();
            header.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
            header.msg_control = envelope.wrapping_byte_add(control).cast();
            header.msg_controllen = (size_of::<Envelope>() - control) as _;
        }
        let (fd, messages) = (socket.as_raw_fd(), self.messages.as_mut_ptr());
        let flags = libc::MSG_DONTWAIT as _;
        // SAFETY: the first `limit` messages point to our own buffers, and give their true sizes.
        let count = unsafe { libc::recvmmsg(fd, messages, limit as u32, flags, ptr::null_mut()) };
        // An error is cleared by being reported, and concerns nothing that we could still save.
        (0..count.max(0) as usize).map(|index| self.message(index))
    }

    #[inline]
    fn message(&self, index: usize) -> Message<'_> {
        let libc::mmsghdr {
            msg_hdr: header,
            msg_len,
        } = &self.messages[index];
        let Envelope {
            from,
            control,
            segment,
        } = &self.envelopes[index];
        let len = if header.msg_flags & libc::MSG_TRUNC == 0 {
            *msg_len as usize
        } else {
            0
        };
        let coalesced = header.msg_controllen != 0
            && (control.cmsg_level, control.cmsg_type) == (libc::SOL_UDP, libc::UDP_GRO);
        Message {
            bytes: &self.bytes[index * self.size..][..len],
            segment: if coalesced { *segment as usize } else { len },
            from,
        }
    }
}

impl Message<'_> {
    /// The sender of a UDP datagram. An IPv4 peer of a dual-stack socket is given as IPv4.
    #[inline]
    pub(super) fn sender(&self) -> SocketAddr {
        // Both families keep the port in one place, and IPv4's address lies over the flow label.
        let port = u16::from_be(self.from.sin6_port);
        if c_int::from(self.from.sin6_family) == libc::AF_INET {
            return (Ipv4Addr::from(self.from.sin6_flowinfo.to_ne_bytes()), port).into();
        }
        let ip = Ipv6Addr::from(self.from.sin6_addr.s6_addr);
        match ip.to_ipv4_mapped() {
            Some(ip) => (ip, port).into(),
            None => SocketAddrV6::new(ip, port, 0, self.from.sin6_scope_id).into(),
        }
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Inbox({DEPTH} × {} bytes)", self.size)
    }
}
