//! Sending many frames in one system call, with nothing allocated.

use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};

use mbcf_proto::link::Wire;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, SockaddrLike, sendto};

use crate::sys::empty_message;

const BATCH: usize = <super::Link as Wire>::BATCH;

/// A `UDP_SEGMENT` control message.
#[repr(C)]
struct Segment {
    header: libc::cmsghdr,
    size: u16,
}

impl Segment {
    fn new(size: usize) -> Self {
        // SAFETY: the structure holds only integers.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (std::mem::offset_of!(Self, size) + size_of::<u16>()) as _;
        (header.cmsg_level, header.cmsg_type) = (libc::SOL_UDP, libc::UDP_SEGMENT);
        Self {
            header,
            size: size as u16,
        }
    }
}

/// Sends each frame as a message of its own, as [`Wire::send`] promises.
#[inline]
pub(super) fn send_each(
    socket: BorrowedFd<'_>,
    to: &impl SockaddrLike,
    frames: &[&mut [u8]],
    errors: &mut u64,
) -> usize {
    let mut taken = 0;
    while taken < frames.len() {
        match send_runs(socket, to, &frames[taken..], |_| 1) {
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
///
/// `run` says how many of the frames it is shown make up the next message. The kernel cuts a
/// message of several into UDP datagrams the size of the first.
#[inline]
pub(super) fn send_runs(
    socket: BorrowedFd<'_>,
    to: &impl SockaddrLike,
    frames: &[&mut [u8]],
    run: impl Fn(&[&mut [u8]]) -> usize,
) -> nix::Result<usize> {
    if let [frame] = frames {
        return sendto(socket.as_raw_fd(), frame, to, MsgFlags::MSG_DONTWAIT).map(|_| 1);
    }
    let frames = &frames[..frames.len().min(BATCH)];
    // Clearing these 7 KiB would show in the cost of a short batch.
    let mut parts = [const { MaybeUninit::<libc::iovec>::uninit() }; BATCH];
    let mut segments = [const { MaybeUninit::<Segment>::uninit() }; BATCH];
    let mut messages = [const { MaybeUninit::<libc::mmsghdr>::uninit() }; BATCH];
    // How many frames lie in the first `n` messages.
    let mut ends = [0u8; BATCH + 1];

    for (part, frame) in parts.iter_mut().zip(frames) {
        part.write(libc::iovec {
            iov_base: frame.as_ptr().cast_mut().cast(),
            iov_len: frame.len(),
        });
    }
    let (mut start, mut count) = (0, 0);
    for (message, segment) in messages.iter_mut().zip(&mut segments) {
        let rest @ [first, ..] = &frames[start..] else {
            break;
        };
        let len = run(rest).clamp(1, rest.len());
        let mut header = empty_message();
        (header.msg_name, header.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        (header.msg_iov, header.msg_iovlen) = (parts[start..].as_ptr().cast_mut().cast(), len as _);
        if len > 1 {
            header.msg_control =
                std::ptr::from_mut(segment.write(Segment::new(first.len()))).cast();
            header.msg_controllen = size_of::<Segment>() as _;
        }
        message.write(libc::mmsghdr {
            msg_hdr: header,
            msg_len: 0,
        });
        (start, count) = (start + len, count + 1);
        ends[count] = start as u8;
    }
    let (fd, messages) = (socket.as_raw_fd(), messages.as_mut_ptr().cast());
    // SAFETY: the first `count` messages are initialised, as is everything they point to, and it
    // all outlives the call. The kernel writes only their `msg_len`.
    let sent = unsafe { libc::sendmmsg(fd, messages, count as u32, libc::MSG_DONTWAIT as _) };
    Errno::result(sent).map(|sent| ends[sent as usize].into())
}
