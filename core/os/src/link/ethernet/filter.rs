//! The classic BPF programs that decide which socket gets a frame.

use std::os::fd::AsFd;

use libc::{BPF_A, BPF_ABS, BPF_B, BPF_JEQ, BPF_JGT, BPF_K, BPF_LD, BPF_RET, BPF_W, c_int};
use mbcf_proto::link::{ETHERNET_HEADER, LANE_OFFSET};

use crate::bpf::{branch, install, step};
use crate::link::settings::Nic;

/// Lets a socket see only the frames that reach one of `nics` and are meant for this host.
pub(super) fn admit(socket: impl AsFd, nics: &[Nic]) -> nix::Result<()> {
    let load = |field: c_int| step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + field) as u32);
    let mut program = vec![load(libc::SKF_AD_IFINDEX)];
    for (place, nic) in nics.iter().enumerate() {
        program.push(branch(BPF_JEQ, nic.index, (nics.len() - place) as u8, 0));
    }
    program.extend([
        step(BPF_RET | BPF_K, 0),
        load(libc::SKF_AD_PKTTYPE),
        // The lower types are host and broadcast. Loopback's own broadcast address is all zeros,
        // so there a broadcast counts as a multicast.
        branch(BPF_JGT, libc::PACKET_MULTICAST.into(), 1, 0),
        step(BPF_RET | BPF_K, u32::MAX),
        step(BPF_RET | BPF_K, 0),
    ]);
    install(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}

/// Sends the frames of each open lane to the fanout member of that number, and the rest to 0.
///
/// When this returns, the kernel has finished with the frames that the last program steered.
pub(super) fn steer(member: impl AsFd, open: &[u8]) -> nix::Result<()> {
    // A fanout program sees the frame without its Ethernet header. Reading past the end of a
    // runt makes it return 0.
    let mut program = vec![step(
        BPF_LD | BPF_B | BPF_ABS,
        (LANE_OFFSET - ETHERNET_HEADER) as u32,
    )];
    for (index, &lane) in open.iter().enumerate() {
        program.push(branch(BPF_JEQ, lane.into(), (open.len() - index) as u8, 0));
    }
    program.extend([step(BPF_RET | BPF_K, 0), step(BPF_RET | BPF_A, 0)]);
    install(member, libc::SOL_PACKET, libc::PACKET_FANOUT_DATA, &program)
}
