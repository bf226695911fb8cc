//! Receiving the descriptors that come with a message.
//!
//! It does without `nix`, which hides the descriptors of a truncated message. That would let a
//! peer leak them into us.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use libc::c_int;
use nix::errno::Errno;

use crate::descriptor::above_standard;
use crate::sys::{empty_message, vector};

/// The most descriptors in one message. It is the kernel's limit, so there is room for all that come.
pub const MAX_DESCRIPTORS: usize = 253;

/// One `SCM_RIGHTS` control message.
#[repr(C)]
struct Rights {
    header: libc::cmsghdr,
    fds: [RawFd; MAX_DESCRIPTORS],
}

const HEADER: usize = std::mem::offset_of!(Rights, fds);
// SAFETY: `CMSG_LEN` is plain arithmetic.
const _: () = assert!(HEADER == unsafe { libc::CMSG_LEN(0) } as usize);

/// Returns the length and flags of a message, having put all that came with it in `fds`.
pub(super) fn receive(
    socket: BorrowedFd<'_>,
    buffer: &mut [u8],
    fds: &mut Vec<OwnedFd>,
) -> nix::Result<(usize, c_int)> {
    let mut data = vector(buffer.as_mut_ptr(), buffer.len());
    // SAFETY: the structure holds only integers.
    let mut rights: Rights = unsafe { std::mem::zeroed() };
    let mut message = empty_message();
    (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
    message.msg_control = (&raw mut rights).cast();
    message.msg_controllen = size_of::<Rights>() as _;
    let flags = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
    // SAFETY: the header points to `buffer` and `rights`, and gives their true sizes.
    let len = Errno::result(unsafe { libc::recvmsg(socket.as_raw_fd(), &mut message, flags) })?;

    // We enable no other kind of control message, and the kernel merges all rights into one.
    let header = rights.header;
    if (header.cmsg_level, header.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS) {
        let filled: usize = header.cmsg_len as _;
        let count = filled.saturating_sub(HEADER) / size_of::<RawFd>();
        // SAFETY: the kernel has just opened these descriptors for us.
        let own = |&fd| unsafe { OwnedFd::from_raw_fd(fd) };
        for fd in rights.fds.iter().take(count).map(own) {
            match above_standard(fd) {
                Ok(fd) => fds.push(fd),
                // As when the kernel itself finds no number for one.
                Err(_) => message.msg_flags |= libc::MSG_CTRUNC,
            }
        }
    }
    Ok((len as usize, message.msg_flags))
}
