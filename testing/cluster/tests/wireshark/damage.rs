//! Frames that are cut short or corrupt. [`Tshark`] fails on any Lua error.

use fastrand::Rng;
use mbcf_proto::body::Tasks;
use mbcf_proto::frame::{self, Envelope, Frame, Kind, TRAILER};
use mbcf_proto::link::ETHERNET_HEADER;
use mbcf_proto::{Command, Op, Request};
use pcap_file::DataLink;

use crate::formats::guide_samples;
use crate::packet::{DAEMON_PORT, Packet, UDP_HEADERS, in_udp};
use crate::samples::{Draft, Samples};
use crate::tshark::Tshark;

const MARKS: &str = "truncated malformed bad_crc";

fn varied_frames() -> Vec<Vec<u8>> {
    let mut samples = Samples::new();
    let mut frames = samples.controls();
    frames.extend((0..6).map(|_| samples.combined(4)));
    frames
}

#[test]
fn every_truncation_is_marked() {
    let mut packets = Vec::new();
    for frame in varied_frames().into_iter().chain(guide_samples()) {
        let datagram = in_udp(DAEMON_PORT, &frame);
        for len in ETHERNET_HEADER..frame.len() {
            // Cut on the wire, and then by the capture's snapshot length.
            for whole in [len, frame.len()] {
                packets.push(Packet {
                    len: whole,
                    ..Packet::new(frame[..len].to_vec())
                });
            }
        }
        for len in 1..frame.len() {
            packets.push(Packet::new(in_udp(DAEMON_PORT, &frame[..len])));
            packets.push(Packet {
                len: datagram.len(),
                ..Packet::new(datagram[..UDP_HEADERS + len].to_vec())
            });
        }
    }
    let rows = Tshark::new(MARKS).read_packets(DataLink::ETHERNET, &packets);
    for (row, packet) in rows.iter().zip(&packets) {
        let only_that =
            row.get("truncated").len() == 1 && !row.has("malformed") && !row.has("bad_crc");
        assert!(
            only_that && row.info().starts_with("[Truncated]"),
            "{row:?} {packet:x?}"
        );
    }
}

#[test]
fn a_snapshot_of_many_frames_keeps_those_before_the_cut() {
    let frame = Samples::new().combined(2);
    let datagram = in_udp(DAEMON_PORT, &frame.repeat(3));
    let cuts = 1..frame.len();
    let snapshot = |cut| Packet {
        len: datagram.len(),
        ..Packet::new(datagram[..UDP_HEADERS + frame.len() + cut].to_vec())
    };
    let packets: Vec<_> = cuts.map(snapshot).collect();
    for row in Tshark::new("crc truncated").read_packets(DataLink::ETHERNET, &packets) {
        assert!(row.get("crc").len() == 1 && row.has("truncated"), "{row:?}");
    }
}

fn is_refused(bytes: &[u8]) -> bool {
    Frame::parse(bytes).map_or(true, |frame| match frame.kind() {
        Ok(Kind::Control(_)) => false,
        Ok(_) => frame.commands().any(|item| item.is_err()),
        Err(_) => true,
    })
}

#[test]
fn a_frame_is_marked_exactly_if_the_crate_refuses_it() {
    let (mut rng, mut packets) = (Rng::with_seed(1), Vec::new());
    for original in varied_frames() {
        let envelope = Frame::parse(&original).unwrap().envelope;
        let end = original.len() - TRAILER;
        for at in ETHERNET_HEADER..original.len() {
            let mut frame = original.clone();
            frame[at] ^= if rng.bool() {
                1 << rng.u8(..8)
            } else {
                rng.u8(1..)
            };
            // The guide's frames and sealed ones have no CRC to go wrong.
            if ![0, mbcf_engine::seal::VERSION].contains(&frame[20]) {
                packets.push(Packet::new(frame.clone()));
            }
            // With a good CRC, the damage reaches the commands.
            if (24..end).contains(&at) {
                frame::finish(&mut frame, end, &envelope);
                packets.push(Packet::new(frame));
            }
        }
    }
    let rows = Tshark::new(MARKS).read_packets(DataLink::ETHERNET, &packets);
    for (row, packet) in rows.iter().zip(&packets) {
        let marked = MARKS.split(' ').any(|mark| row.has(mark));
        assert_eq!(marked, is_refused(&packet.bytes), "{row:?} {packet:x?}");
    }
}

/// A message with an item of each kind, as docs/directory.md lays them out, and where each ends.
fn mdir_message() -> (Vec<u8>, Vec<usize>) {
    let (ticket, time, name) = (&[7; 8][..], &[1; 8][..], &b"\x04\x05a\"\n\xff%"[..]);
    let entry = [
        name,
        &[2, 0, 3, 0, 0, 0, 0, 0x21],
        time,
        &[1],
        &[5; 16],
        &[9, 0, 0, 0],
        &[6; 8],
    ]
    .concat();
    let items: [&[&[u8]]; _] = [
        &[&[1], &[8; 16]],
        &[&[0], &entry],
        &[&[1, 1], &[4; 4], time],
        &[&[2, 2], &[4; 8]],
        &[&[3], ticket, name, time],
        &[&[4], ticket, &[1]],
        &[&[5], ticket, name],
        &[&[6], ticket, &[1], &entry],
        &[&[6], ticket, &[0]],
        &[&[7, 2, 0, 5]],
        &[&[8, 1]],
        &[&[9]],
        &[&[10], &entry, &[7; 4]],
    ];
    let (mut message, mut ends) = (Vec::new(), Vec::new());
    for item in items {
        message.extend(item.concat());
        ends.push(message.len());
    }
    (message, ends)
}

#[test]
fn a_damaged_mdir_message_is_marked() {
    let (message, ends) = mdir_message();
    let carrying = |message: &[u8]| {
        let size = message.len() as u32;
        let request = Request {
            len: size.into(),
            size,
            ..Request::new(Command::new(Op::TaskQueue))
        };
        Packet::new(
            Draft::new(&Tasks::default())
                .request(&request, message)
                .seal(&Envelope::default()),
        )
    };
    let mut packets: Vec<_> = (1..=message.len())
        .map(|len| carrying(&message[..len]))
        .collect();
    for (at, byte) in (0..message.len()).flat_map(|at| [(at, 0), (at, 0xff)]) {
        let mut message = message.clone();
        message[at] = byte;
        packets.push(carrying(&message));
    }
    let rows = Tshark::new("malformed mdir.item").read_packets(DataLink::ETHERNET, &packets);
    for (row, len) in rows.iter().zip(1..=message.len()) {
        assert_eq!(
            row.has("malformed"),
            !ends.contains(&len),
            "{len} bytes: {row:?}"
        );
    }
    let whole = &rows[message.len() - 1];
    assert_eq!(whole.get("mdir.item").concat(), "0123456678910");
    assert!(
        whole
            .info()
            .contains(r#"MDIR Entry "a\x22\x0a\xff%", Holds 0x4040404, Gone"#),
        "{}",
        whole.info()
    );
}
