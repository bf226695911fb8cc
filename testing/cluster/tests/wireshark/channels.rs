//! Following a channel whose capture is out of order, or starts late.

use std::time::Duration;

use mbcf_proto::body::Tasks;
use mbcf_proto::frame::Envelope;
use mbcf_proto::{Command, Epoch, NodeId, Op, Reply, Request, Serial};
use pcap_file::DataLink;

use crate::model::{LINKS, compare};
use crate::packet::Packet;
use crate::samples::Draft;
use crate::tshark::{Row, Tshark};

/// Both the frames' and the requests' numbers wrap within a few frames.
const ASKER: u32 = u32::MAX - 2;
const SERVER: u32 = 0x7fff_fffe;

const READS_PER_FRAME: u32 = 2;

fn envelope(from: u32, to: u32, seq: u32, ack: u32, done: u32) -> Envelope {
    Envelope {
        node: NodeId(from % 4),
        source_epoch: Epoch(from),
        target_epoch: Epoch(to),
        seq: Serial(from) + seq,
        ack: Serial(to) + ack,
        done: Serial(to) + done,
        ..Envelope::default()
    }
}

/// The asker's frame number `index`.
fn reads(index: u32) -> Vec<u8> {
    let read = Request {
        addr: 4096,
        len: 4,
        size: 4,
        ..Request::new(Command::new(Op::Read))
    };
    let draft = (0..READS_PER_FRAME).fold(Draft::new(&Tasks::default()), |draft, _| {
        draft.request(&read, &[])
    });
    draft.seal(&envelope(ASKER, SERVER, index, 0, 0))
}

/// The answers to [`reads`], sent once `arrived` frames are in.
fn answers(index: u32, arrived: u32) -> Vec<u8> {
    let numbers = index * READS_PER_FRAME..(index + 1) * READS_PER_FRAME;
    let draft = numbers
        .clone()
        .fold(Draft::new(&Tasks::default()), |draft, number| {
            let reply = Reply {
                command: Command::new(Op::Read),
                number: Serial(ASKER) + number,
                status: Some(Ok(1)),
            };
            draft.reply(&reply, b"data")
        });
    draft.seal(&envelope(SERVER, ASKER, index, arrived, numbers.end))
}

fn timed(frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<Packet> {
    let timed = |(frame, index)| Packet {
        time: Duration::from_micros(400_007) * index,
        ..Packet::new(frame)
    };
    frames.into_iter().zip(0..).map(timed).collect()
}

fn marked(rows: &[Row], field: &str) -> Vec<usize> {
    (1..=rows.len())
        .filter(|number| rows[number - 1].has(field))
        .collect()
}

#[test]
fn replies_find_requests_that_came_late_or_twice() {
    let asked = [0, 2, 3, 1, 3, 4].map(reads);
    let packets = timed(
        asked
            .into_iter()
            .chain([0, 1, 2, 2, 3, 4].map(|index| answers(index, 5))),
    );
    let tshark = Tshark::new(&format!("{LINKS} gap late"));
    // One pass cannot know what comes later, so only the replies have their links.
    let rows = tshark.read_packets(DataLink::ETHERNET, &packets);
    compare(
        &rows,
        &packets,
        "request_in time retransmission original_in",
    );

    let rows = tshark
        .two_passes()
        .read_packets(DataLink::ETHERNET, &packets);
    compare(&rows, &packets, LINKS);
    assert_eq!(marked(&rows, "gap"), [2]);
    assert_eq!(marked(&rows, "late"), [4]);
    assert_eq!(marked(&rows, "retransmission"), [5, 10]);
    assert_eq!(rows[7].get("request_in"), ["4", "4"]);
    assert_eq!(rows[7].get("time"), ["1.600028000"; 2]);
    assert_eq!(
        rows[9].info(),
        "[Retransmission] Node 2: READ reply status=1 size=4 (to #2, 3200056 µs) (+1) [seq=2 ack=5]"
    );
}

#[test]
fn a_capture_that_starts_in_mid_channel_is_placed_by_done() {
    // The first answer's `done` lags its `ack`, and so misleads until the second corrects it.
    let packets = timed([
        reads(7),
        reads(8),
        answers(7, 9),
        answers(8, 9),
        reads(9),
        answers(9, 10),
    ]);
    let rows = Tshark::new(LINKS)
        .two_passes()
        .read_packets(DataLink::ETHERNET, &packets);
    for (request, reply) in [(1, 3), (2, 4), (5, 6)] {
        let (asked, answered) = (&rows[request - 1], &rows[reply - 1]);
        assert_eq!(asked.get("reply_in"), vec![reply.to_string(); 2]);
        assert_eq!(answered.get("request_in"), vec![request.to_string(); 2]);
        assert_eq!(asked.get("number"), answered.get("number"));
        assert!(answered.has("estimated"));
    }
}
