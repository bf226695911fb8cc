//! Frames captured from real daemons, and frames injected at them.

use std::sync::atomic::Ordering::Acquire;

use mbcf_lab::Link;
use mbcf_proto::frame::{self, Frame, TRAILER};
use mbcf_user::{Handle, PBox, Task};

use crate::support::tap::Tap;
use crate::support::*;

pub const MARKER: u64 = u64::from_le_bytes(*b"<marker>");

/// The frame that carries an addition of [`MARKER`] to a word.
pub fn capture_add(tap: &Tap, sender: &Task, word: Handle) -> Vec<u8> {
    sender.call(&PBox::nop(word)).unwrap();
    sender.post(&PBox::add(word, MARKER)).unwrap();
    sender.fence().unwrap();
    tap.frames_with(&MARKER.to_le_bytes()).remove(0)
}

/// Where the trailer starts.
fn end_of_commands(frame: &[u8]) -> usize {
    16 + usize::from(u16::from_le_bytes([frame[14], frame[15]]))
}

#[test]
fn a_frame_has_the_layout_of_the_guides_figures() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let Pair { sender, target, .. } = cluster.pair(Path::NETWORK[0]);
    let (region, own) = (target.export(4096).unwrap(), sender.export(64).unwrap());
    let (remote, tap) = (region.handle(), cluster.tap(2));
    sender.call(&PBox::nop(remote)).unwrap();
    let write = PBox::write_flag(remote.at(0x100), b"guide", remote.at(0x200), 0xf1a6);
    let write = write.status_into(own.slice(12..)).level(5).wakeup();
    sender.call(&write).unwrap();

    let frame = &tap.frames_with(b"guide")[0];
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let (addr, status) = (region.addr() as u32, own.addr() as u32 + 12);
    let expected = [
        // Figure 1: the MAC addresses, the protocol, and the length from offset 16.
        &[2, 0x66, 0, 0, 0, 2, 2, 0x66, 0, 0, 0, 1, 0x66, 0x66, 56, 0][..],
        // Figure 2: the node, our version, the transport's three bytes, the tasks, the command.
        &[1, 0, 0, 0, 1],
        &frame[21..24],
        &words(&[sender.id().0, sender.key().0, target.id().0, target.key().0]),
        &words(&[5 << 16 | 1 << 14 | 0x17]),
        // Figure 22: addr, len, xaddr, xdata, stat_addr, and the data padded to a word.
        &words(&[addr + 0x100, 5, addr + 0x200, 0xf1a6, status]),
        b"guide\0\0\0",
    ];
    assert_eq!(frame[..frame.len() - TRAILER], expected.concat());
}

#[test]
fn tasks_on_one_node_send_no_frames() {
    on_paths(Path::ONE_NODE, |pair| {
        let (region, tap) = (pair.target.export(8).unwrap(), pair.cluster.tap(1));
        let before = pair.cluster.counter(1, "frames_sent");
        for _ in 0..500 {
            pair.sender.swap(region.handle(), MARKER).unwrap();
        }
        assert_eq!(tap.frames_with(&MARKER.to_le_bytes()).len(), 0);
        // The daemon still announces itself now and then.
        assert!(pair.cluster.counter(1, "frames_sent") - before < 100);
    });
}

#[test]
fn malformed_frames_are_counted_by_reason_and_change_nothing() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let Pair { sender, target, .. } = cluster.pair(Path::NETWORK[0]);
    let (region, tap) = (target.export(8).unwrap(), cluster.tap(1));
    let good = capture_add(&tap, &sender, region.handle());
    let patched = |at: usize, bytes: &[u8]| {
        let mut frame = good.clone();
        frame[at..][..bytes.len()].copy_from_slice(bytes);
        frame
    };
    // With a good CRC, and unsequenced so that it is not dropped as a duplicate.
    let resealed = |at, bytes| {
        let mut frame = patched(at, bytes);
        frame[41] |= 0x80;
        let envelope = Frame::parse(&good).unwrap().envelope;
        frame::finish(&mut frame, end_of_commands(&good), &envelope);
        frame
    };
    for (reason, frame) in [
        ("malformed_short", good[..39].to_vec()),
        ("malformed_version", patched(20, &[9])),
        ("malformed_length", patched(14, &[0xf0, 0x0f])),
        ("malformed_checksum", patched(58, b"?")),
        ("malformed_unknown_command", resealed(40, &[0x40])),
        ("malformed_cut", resealed(48, &[200])),
        ("dropped_duplicate", good.clone()),
    ] {
        let before = cluster.counter(2, reason);
        tap.inject(&frame);
        eventually(reason, || cluster.counter(2, reason) > before);
    }
    assert_eq!(sender.fetch_add(region.handle(), 0).unwrap(), MARKER);
}

#[test]
fn damaged_frames_harm_neither_a_daemon_nor_a_lane() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let mut random = fastrand::Rng::with_seed(1);
    for path in Path::NETWORK {
        let Pair { sender, target, .. } = cluster.pair(path);
        let (region, tap) = (target.export(8).unwrap(), cluster.tap(1));
        let good = capture_add(&tap, &sender, region.handle());
        for _ in 0..20 {
            for _ in 0..50 {
                let mut frame = good.clone();
                frame[random.usize(14..good.len())] ^= random.u8(1..);
                frame.resize(random.usize(14..2 * good.len()), 0xa5);
                tap.inject(&frame);
            }
            assert_eq!(sender.fetch_add(region.handle(), 0).unwrap(), MARKER);
        }
    }
}

#[test]
fn a_frame_with_non_zero_padding_is_accepted() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for path in Path::NETWORK {
        let Pair { sender, target, .. } = cluster.pair(path);
        let (region, tap) = (target.export(8).unwrap(), cluster.tap(1));
        sender.call(&PBox::nop(region.handle())).unwrap();
        let write = PBox::write(region.handle(), MARKER).no_flow_control();
        let landed = || region.atomic_u64(0).swap(0, Acquire) == MARKER;
        sender.call(&write).unwrap();
        eventually("the original lands", landed);
        let frame = tap.frames_with(&MARKER.to_le_bytes()).remove(0);
        tap.inject(&[&frame[..], &[0xa5; 33]].concat());
        eventually("the padded copy lands", landed);
    }
}
