//! The sizes of a socket's queues in the kernel.

use std::os::fd::AsFd;

use nix::sys::socket::{getsockopt, setsockopt, sockopt};

/// The kernel doubles this, to about 900 ordinary frames: just short of a default qdisc's 1000,
/// so that a slow link holds the sender back before it drops anything.
pub const SEND: usize = 1 << 20;

/// Only a limit: memory is used while frames wait.
pub const RECEIVE: usize = 4 << 20;

/// Enlarges both queues: fully with `CAP_NET_ADMIN`, else up to `net.core.{r,w}mem_max`.
pub(super) fn enlarge(socket: &impl AsFd) {
    let _ = setsockopt(socket, sockopt::SndBufForce, &SEND)
        .or_else(|_| setsockopt(socket, sockopt::SndBuf, &SEND));
    let _ = setsockopt(socket, sockopt::RcvBufForce, &RECEIVE)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &RECEIVE));
}

/// How many frames of `len` bytes the receive queue holds.
pub(super) fn receive_capacity(socket: &impl AsFd, len: usize) -> usize {
    // A frame is charged for its whole allocation, a power of two with room for headers and
    // bookkeeping, and for its `sk_buff`.
    let charge = (len + 512).next_power_of_two() + 256;
    (getsockopt(socket, sockopt::RcvBuf).unwrap_or(0) / charge).max(1)
}
