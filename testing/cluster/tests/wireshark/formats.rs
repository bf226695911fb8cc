//! Every form of frame, in every wrapping.

use mbcf_proto::{Fault, Flags, Logic, Op};
use pcap_file::DataLink;

use crate::in_packet_captures;
use crate::model::{FIELDS, LINKS, compare};
use crate::packet::{DAEMON_PORT, Packet, cooked, in_udp, with_vlan_tag};
use crate::samples::Samples;
use crate::tshark::Tshark;

/// No dissector has this port, so only the contents can tell.
const LANE_PORT: u16 = 40123;

fn packets(frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<Packet> {
    frames.into_iter().map(Packet::new).collect()
}

#[test]
fn every_frame_is_read_as_the_crate_reads_it() {
    let frames = Samples::new().all();
    let on_udp = frames.iter().map(|frame| in_udp(DAEMON_PORT, frame));
    let fields = format!("{FIELDS} {LINKS}");
    for packets in [packets(on_udp), packets(frames.clone())] {
        assert!(packets.iter().all(|packet| packet.frames().len() == 1));
        let rows = Tshark::new(&fields).read_packets(DataLink::ETHERNET, &packets);
        compare(&rows, &packets, &fields);
    }
}

#[test]
fn tags_padding_and_cooked_headers_change_nothing() {
    let mut samples = Samples::new();
    let mut frames = samples.controls();
    frames.extend((0..20).map(|_| samples.combined(5)));
    let padded = |frame: &[u8], len| [frame, &vec![0xa5; len]].concat();
    let (mut plain, mut wrapped) = (Vec::new(), Vec::new());
    for frame in &frames {
        let forms = [
            frame.clone(),
            padded(frame, 3),
            padded(frame, 100),
            with_vlan_tag(frame),
            with_vlan_tag(&with_vlan_tag(&padded(frame, 4))),
            in_udp(LANE_PORT, frame),
            in_udp(DAEMON_PORT, &padded(frame, 40)),
            with_vlan_tag(&in_udp(DAEMON_PORT, frame)),
        ];
        plain.extend(forms.iter().map(|_| Packet::new(frame.clone())));
        wrapped.extend(forms);
    }
    for link in [
        DataLink::ETHERNET,
        DataLink::LINUX_SLL,
        DataLink::LINUX_SLL2,
    ] {
        let recorded = wrapped.iter().map(|packet| match link {
            DataLink::ETHERNET => packet.clone(),
            _ => cooked(link, packet),
        });
        compare(
            &Tshark::new(FIELDS).read_packets(link, &packets(recorded)),
            &plain,
            FIELDS,
        );
    }
}

#[test]
fn a_datagram_may_hold_many_frames_or_none() {
    let mut samples = Samples::new();
    let run: Vec<_> = (0..64).flat_map(|_| samples.combined(3)).collect();
    let other = b"This datagram belongs to some other protocol, whatever its port says.";
    let ports = [DAEMON_PORT, LANE_PORT];
    let packets = packets(
        ports
            .into_iter()
            .flat_map(|port| [in_udp(port, &run), in_udp(port, other)]),
    );
    let rows = Tshark::new(FIELDS).read_packets(DataLink::ETHERNET, &packets);
    compare(&rows, &packets, FIELDS);
    assert!(
        rows[0].info().contains(" 64 frames: "),
        "{}",
        rows[0].info()
    );
}

#[test]
fn commands_and_faults_have_the_crate_s_names() {
    let (mut samples, mut frames, mut names) = (Samples::new(), Vec::new(), Vec::new());
    for (&op, flags) in Op::ALL
        .iter()
        .flat_map(|op| [(op, Flags::empty()), (op, Flags::STAT)])
    {
        let request = samples.request(op, flags, false, false);
        frames.push(samples.frame(|draft| draft.request(&request, b"x")));
        names.push(format!(": {} ", request.command));
    }
    for logic in (0..).map_while(Logic::from_code) {
        let mut request = samples.request(Op::Logical, Flags::empty(), false, false);
        request.addr2 = logic as u64;
        frames.push(samples.frame(|draft| draft.request(&request, b"x")));
        names.push(format!(" {logic:?} ").to_uppercase());
    }
    frames.extend(Fault::ALL.iter().map(|&fault| samples.failure(fault)));
    names.extend(
        Fault::ALL
            .iter()
            .map(|fault| format!(" reply failed: {fault:?} ")),
    );
    let rows = Tshark::new("").read_packets(DataLink::ETHERNET, &packets(frames));
    for (row, name) in rows.iter().zip(names) {
        assert!(row.info().contains(&name), "{name} in {}", row.info());
    }
}

/// The guide's figures 1 and 2 around `words`, padded to Ethernet's least size with non-zero bytes.
fn guide_frame(words: &[u32]) -> Vec<u8> {
    let mut frame = [[2, 0, 0, 0, 0, 2, 2], [0, 0, 0, 0, 1, 0x66, 0x66]].concat();
    frame.extend((24 + 4 * words.len() as u16).to_le_bytes());
    let header = [7, 0x2a_01_2b_00, 11, 12, 13, 14];
    frame.extend(
        header
            .iter()
            .chain(words)
            .flat_map(|word| word.to_le_bytes()),
    );
    frame.resize(frame.len().max(60), 0xa5);
    frame
}

#[test]
fn the_guide_s_own_frames_are_read() {
    const DATA: u32 = u32::from_le_bytes(*b"abcd");
    let header = "version=0 node=7 seq=43 ack_now=1 ack=42 src_task=11 src_key=12 dst_task=13 dst_key=14 \
        crc= malformed= truncated=";
    let plain: [(&[u32], &str); _] = [
        (
            &[0x01],
            "command=1 addr= padding=a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5",
        ),
        (&[0x91, 4, 5, DATA], "len=4 stat_addr=5 data=61626364"),
        (&[0x05, 9, 3, DATA], "addr=9 len=3 data=616263"),
        (
            &[0x95, 9, 4, 5, 6, DATA],
            "stat_addr=5 dst_ctx=6 data=61626364",
        ),
        (&[0x04, 9, 4, 0, 0, 0, DATA], "addr=9 data=61626364"),
        (
            &[0x94, 9, 4, 5, 6, 0, DATA],
            "stat_addr=5 dst_ctx=6 data=61626364",
        ),
        (&[0x16, 9, 1440, 3, 5], "len=1440 xaddr=3 stat_addr=5 data="),
        (
            &[0x17, 9, 4, 3, 2, 5, DATA],
            "xaddr=3 xdata=2 stat_addr=5 data=61626364",
        ),
        (
            &[0x8105_0005, 9, 4, DATA],
            "level=5 flags.sticky=1 flags.multi_packet=1",
        ),
        (
            &[0x20_0006, DATA],
            "command=6 reply=2 number= data=61626364",
        ),
    ];
    // Figures 17 and 21.
    let write8: [(&[u32], &str); _] = [
        (&[0x1c, 9, 4, 3, 5, 0, DATA, 0], "stat_addr=5 data=61626364"),
        (&[0x07, 9, 4, 3, 2, 0, DATA], "xdata=2 data=61626364"),
    ];
    for (cases, preference) in [
        (&plain[..], "mbcf.write8:FALSE"),
        (&write8, "mbcf.write8:TRUE"),
    ] {
        let expected = |fields: &'static str| {
            let both = header.split_whitespace().chain(fields.split(' '));
            both.map(|pair| pair.split_once('=').unwrap())
        };
        let names: Vec<_> = cases
            .iter()
            .flat_map(|case| expected(case.1))
            .map(|pair| pair.0)
            .collect();
        let frames = packets(cases.iter().map(|case| guide_frame(case.0)));
        let tshark = Tshark::new(&names.join(" ")).with(&["-o", preference]);
        for (row, (words, fields)) in tshark
            .read_packets(DataLink::ETHERNET, &frames)
            .iter()
            .zip(cases)
        {
            for (field, value) in expected(fields) {
                assert_eq!(row.get(field).concat(), value, "{field} of {words:x?}");
            }
        }
    }
}

/// For the tests of damage.
pub fn guide_samples() -> [Vec<u8>; 2] {
    [
        guide_frame(&[0x94, 9, 7, 5, 6, 0, 1, 2]),
        guide_frame(&[0x20_0006, 1, 2, 3, 4]),
    ]
}

#[test]
fn the_installed_file_reads_a_capture_as_its_parts_do() {
    let (directory, mut tshark) = (tempfile::tempdir().unwrap(), Tshark::new(""));
    let capture = in_packet_captures("operations.pcapng");
    let infos = |tshark: &Tshark| Vec::from_iter(tshark.read(&capture).iter().map(|it| it.info()));
    let from_parts = infos(&tshark);
    let bundle = std::process::Command::new(in_packet_captures("bundle")).output();
    tshark.script = directory.path().join("mbcf.lua");
    std::fs::write(&tshark.script, bundle.unwrap().stdout).unwrap();
    assert!(from_parts.iter().any(|info| info.contains("FETCH_ADD")));
    assert_eq!(infos(&tshark), from_parts);
}
