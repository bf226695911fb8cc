//! The means to write a classic BPF program and give it to a socket.

use std::os::fd::AsFd;

use libc::{BPF_JMP, BPF_K, c_int, sock_filter};

use crate::sys::set_option;

pub(crate) fn step(code: u32, k: u32) -> sock_filter {
    sock_filter {
        code: code as u16,
        jt: 0,
        jf: 0,
        k,
    }
}

/// Compares the accumulator with `k`, then skips `jt` steps if the test holds and `jf` if not.
pub(crate) fn branch(test: u32, k: u32, jt: u8, jf: u8) -> sock_filter {
    sock_filter {
        jt,
        jf,
        ..step(BPF_JMP | test | BPF_K, k)
    }
}

pub(crate) fn install(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
    steps: &[sock_filter],
) -> nix::Result<()> {
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_ptr().cast_mut(),
    };
    // SAFETY: the kernel copies `len` steps from `filter` before it returns.
    unsafe { set_option(socket, level, name, &program) }
}
