//! Small pieces shared by the calls that `nix` does not wrap.

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::ptr;
use std::time::Duration;

use libc::{c_int, socklen_t};
use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, LinkAddr, SockFlag, SockType, SockaddrLike, socket};
use nix::sys::time::TimeSpec;
use zerocopy::{FromBytes, IntoBytes};

/// Sets a socket option.
///
/// # Safety
///
/// If the option makes the kernel follow a pointer in `value`, that pointer must be valid.
pub(crate) unsafe fn set_option<T>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
    value: &T,
) -> nix::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), size_of::<T>() as socklen_t);
    // SAFETY: `value` is readable for `len` bytes, and the caller vouches for what it points to.
    let result = unsafe { libc::setsockopt(fd, level, name, ptr::from_ref(value).cast(), len) };
    Errno::result(result).map(drop)
}

/// Sets a socket option whose value is an integer.
pub(crate) fn set_int(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
    value: c_int,
) -> nix::Result<()> {
    // SAFETY: an integer option holds no pointer.
    unsafe { set_option(socket, level, name, &value) }
}

/// Reads a socket option into `value`, and returns its size in bytes.
pub(crate) fn get_option<T: FromBytes + IntoBytes + ?Sized>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
    value: &mut T,
) -> nix::Result<usize> {
    let bytes = value.as_mut_bytes();
    let (fd, mut len) = (socket.as_fd().as_raw_fd(), bytes.len() as socklen_t);
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are a valid `T`.
    let result = unsafe { libc::getsockopt(fd, level, name, bytes.as_mut_ptr().cast(), &mut len) };
    Errno::result(result).map(|_| len as usize)
}

/// How many frames a packet socket has stored, and how many it has dropped, since the last call.
pub(crate) fn take_packet_counts(socket: impl AsFd) -> nix::Result<(u32, u32)> {
    let mut counts = [0u32; 2];
    get_option(
        socket,
        libc::SOL_PACKET,
        libc::PACKET_STATISTICS,
        &mut counts,
    )?;
    let [offered, dropped] = counts;
    Ok((offered.wrapping_sub(dropped), dropped))
}

/// The `len` bytes at `start`, as the kernel takes them.
#[inline]
pub(crate) fn vector(start: *const u8, len: usize) -> libc::iovec {
    libc::iovec {
        iov_base: start.cast_mut().cast(),
        iov_len: len,
    }
}

/// A socket of the family that `ip` has.
pub(crate) fn ip_socket(ip: IpAddr, kind: SockType, flags: SockFlag) -> nix::Result<OwnedFd> {
    let family = match ip {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    };
    socket(family, kind, flags | SockFlag::SOCK_CLOEXEC, None)
}

/// Names an EtherType on one interface, or on all with index 0.
pub(crate) fn link_address(ether_type: u16, interface: u32) -> LinkAddr {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ether_type.to_be(),
        sll_ifindex: interface as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the pointer leads to a whole `sockaddr_ll`.
    let address = unsafe { LinkAddr::from_raw((&raw const address).cast(), None) };
    address.expect("the family is AF_PACKET")
}

/// A message header that names no address, data or control data.
pub(crate) const fn empty_message() -> libc::msghdr {
    // SAFETY: the structure holds only integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

/// A timeout for the kernel. `Duration::MAX` would otherwise turn negative and be refused.
pub(crate) fn timespec(timeout: Duration) -> TimeSpec {
    TimeSpec::from_duration(timeout.min(Duration::from_secs(i32::MAX as u64)))
}
