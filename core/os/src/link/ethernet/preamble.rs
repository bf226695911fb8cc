//! Telling the kernel how to lay out a jumbo frame.
//!
//! With `PACKET_VNET_HDR`, a `virtio_net_hdr` precedes each frame. Its `hdr_len` says how many
//! bytes go in the buffer's head; the rest go in pages. Left alone, the kernel takes three pages in
//! two allocations for 9014 bytes. With the odd 822 in the head, one allocation of two will do.

use std::os::fd::BorrowedFd;

use crate::sys::set_int;

/// The size of a `virtio_net_hdr`.
pub const LEN: usize = 10;

pub type Preamble = [u8; LEN];

/// Where pages are larger, a frame fits in one and the kernel ignores what we say.
const PAGE: usize = 4096;

/// Makes the socket expect a preamble before each frame, and put one before each in its queue.
pub(super) fn enable(socket: BorrowedFd<'_>) -> nix::Result<()> {
    set_int(socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)
}

/// Asks for no offload, and for whatever does not fill a page to go in the head.
#[inline]
pub fn for_frame_of(len: usize) -> Preamble {
    let mut preamble = [0; LEN];
    preamble[2..4].copy_from_slice(&((len % PAGE) as u16).to_ne_bytes());
    preamble
}
