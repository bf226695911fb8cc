//! Sending many frames in one system call, with nothing allocated.

use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;

use mbcf_proto::link::Wire;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, SockaddrLike, sendto};

use super::ethernet::preamble::{self, Preamble};
use super::udp::run::{Segment, run_length};
use crate::sys::{empty_message, vector};

const BATCH: usize = <super::Link as Wire>::BATCH;

/// Up to this size, copying a frame behind its preamble costs less than having the kernel gather.
const SMALL_FRAME: usize = 256;

/// How frames are made into messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Packing {
    /// One frame each.
    Plain,
    /// One frame each, behind a [`Preamble`].
    Prefixed,
    /// A run of frames each, which the kernel cuts into UDP datagrams.
    Runs,
}

/// Sends a message for each frame, and treats failures as [`Wire::send`] promises.
#[inline]
pub(super) fn send_each(
    socket: BorrowedFd<'_>,
    to: &impl SockaddrLike,
    frames: &[&mut [u8]],
    packing: Packing,
    errors: &mut u64,
) -> usize {
    let mut taken = 0;
    while taken < frames.len() {
        match send_some(socket, to, &frames[taken..], packing) {
            Ok(sent) => taken += sent,
            Err(Errno::EAGAIN) => break,
            // `ENOBUFS` is no reason to try again: a veth says it of every frame that is too
            // large for its peer, and for as long as its peer is down.
            Err(_) => {
                *errors += 1;
                taken += 1;
            }
        }
    }
    taken
}

/// Makes one system call, and returns how many frames it sent or why the first was refused.
#[inline]
pub(super) fn send_some(
    socket: BorrowedFd<'_>,
    to: &impl SockaddrLike,
    frames: &[&mut [u8]],
    packing: Packing,
) -> nix::Result<usize> {
    let send = |bytes: &[u8]| sendto(socket.as_raw_fd(), bytes, to, MsgFlags::MSG_DONTWAIT);
    match frames {
        [frame] if packing != Packing::Prefixed => send(frame).map(|_| 1),
        [frame] if frame.len() <= SMALL_FRAME => {
            // A preamble of zeros asks for nothing.
            let mut message = [0; preamble::LEN + SMALL_FRAME];
            let message = &mut message[..preamble::LEN + frame.len()];
            message[preamble::LEN..].copy_from_slice(frame);
            send(message).map(|_| 1)
        }
        _ => send_batch(socket, to, &frames[..frames.len().min(BATCH)], packing),
    }
}

fn send_batch(
    socket: BorrowedFd<'_>,
    to: &impl SockaddrLike,
    frames: &[&mut [u8]],
    packing: Packing,
) -> nix::Result<usize> {
    // Clearing these 8 KiB would show in the cost of a short batch.
    let mut messages = [const { MaybeUninit::<libc::mmsghdr>::uninit() }; BATCH];
    let mut parts = [const { MaybeUninit::<libc::iovec>::uninit() }; 2 * BATCH];
    let mut preambles = [const { MaybeUninit::<Preamble>::uninit() }; BATCH];
    let mut segments = [const { MaybeUninit::<Segment>::uninit() }; BATCH];
    // How many frames lie in the first `n` messages.
    let mut ends = [0u8; BATCH + 1];

    let (mut rest, mut free_parts, mut count) = (frames, &mut parts[..], 0);
    for ((message, preamble), segment) in messages.iter_mut().zip(&mut preambles).zip(&mut segments)
    {
        let Some(first) = rest.first() else { break };
        let (run, own_parts);
        (run, rest) = rest.split_at(if packing == Packing::Runs {
            run_length(rest)
        } else {
            1
        });
        let prefixed = usize::from(packing == Packing::Prefixed);
        (own_parts, free_parts) = free_parts.split_at_mut(prefixed + run.len());
        if packing == Packing::Prefixed {
            let preamble = preamble.write(preamble::for_frame_of(first.len()));
            own_parts[0].write(vector(preamble.as_ptr(), preamble.len()));
        }
        for (slot, frame) in own_parts[prefixed..].iter_mut().zip(run) {
            slot.write(vector(frame.as_ptr(), frame.len()));
        }

        let mut header = empty_message();
        (header.msg_name, header.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        (header.msg_iovlen, header.msg_iov) = (own_parts.len() as _, own_parts.as_mut_ptr().cast());
        if run.len() > 1 {
            header.msg_control = ptr::from_mut(segment.write(Segment::new(first.len()))).cast();
            header.msg_controllen = size_of::<Segment>() as _;
        }
        message.write(libc::mmsghdr {
            msg_hdr: header,
            msg_len: 0,
        });
        count += 1;
        ends[count] = (frames.len() - rest.len()) as u8;
    }

    let (fd, messages) = (socket.as_raw_fd(), messages.as_mut_ptr().cast());
    // SAFETY: the first `count` messages are initialised, as is everything they point to, and it
    // all outlives the call. The kernel writes only their `msg_len`.
    let sent = unsafe { libc::sendmmsg(fd, messages, count as u32, libc::MSG_DONTWAIT as _) };
    Errno::result(sent).map(|sent| ends[sent as usize].into())
}
