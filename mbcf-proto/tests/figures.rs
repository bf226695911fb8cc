//! Frames against bytes written out from the guide's figures and from `docs/protocol.md`.

use mbcf_proto::body::{Body, Item, Tasks};
use mbcf_proto::control::{Announcement, Capacity, Control, Features, Fragment, Presence};
use mbcf_proto::frame::{self, BODY, Envelope, Frame, Kind};
use mbcf_proto::link::Rail;
use mbcf_proto::stream::{Answer, Obstacle, Offer};
use mbcf_proto::{
    ClusterId, Command, Endpoint, Epoch, Fault, Flags, Key, NodeId, Op, Reply, Request, Serial,
    TaskId,
};

const TASKS: Tasks = Tasks {
    source: TaskId(0x1001),
    source_key: Key(0xa1a2_a3a4),
    target: TaskId(0x0300_2002),
    target_key: Key(0xb1b2_b3b4),
};

/// Reads bytes in hexadecimal, with `$name` for the fields of [`request`].
fn bytes(text: &str) -> Vec<u8> {
    let field = |word| match word {
        "$addr" => "14131211",
        "$len" => "05000000",
        "$xaddr" => "24232221",
        "$xdata" => "34333231",
        "$stat" => "44434241",
        "$ctx" => "54535251",
        "$pad" => "00000000",
        "$data" => "68656c6c6f000000",
        digits => digits,
    };
    let digits: String = text.split_whitespace().map(field).collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

fn request(op: Op, flags: Flags) -> Request {
    Request {
        addr: 0x1112_1314,
        len: 5,
        addr2: 0x2122_2324,
        addr3: 0x3132_3334,
        status_addr: 0x4142_4344,
        context: 0x5152_5354,
        size: 5,
        ..Request::new(Command {
            op,
            flags,
            level: 0,
        })
    }
}

fn emit(request: &Request, frame: &mut [u8]) -> usize {
    let (data, end) = request.emit(frame, BODY);
    data.copy_from_slice(&b"hello"[..data.len()]);
    end
}

/// The request must give the bytes, and so must what is read back from them.
fn assert_encodes(request: &Request, text: &str) {
    let expected = bytes(text);
    let Some(Ok(Item::Request(parsed, data))) = Body::new(TASKS, &expected).next() else {
        panic!("{text} is not read as a request");
    };
    assert_eq!(data, &b"hello"[..request.data_len()]);
    for request in [request, &parsed] {
        let mut frame = [0xff; 128];
        let end = emit(request, &mut frame);
        assert_eq!(frame[BODY..end], expected, "{}", request.command);
    }
}

/// CRC32C a bit at a time, as RFC 3720 defines it.
fn crc32c(bytes: &[u8]) -> u32 {
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    !bytes
        .iter()
        .fold(!0, |crc, byte| (0..8).fold(crc ^ u32::from(*byte), step))
}

#[test]
fn a_whole_frame_follows_figures_1_and_2() {
    let mut expected = bytes(
        "000000000000 000000000000 6666 2c00
         07000000 01 78 01 21
         01100000 a4a3a2a1 02200003 b4b3b2b1
         05000000 $addr $len $data
         e4e3e2e1 f4f3f2f1 56341200 43658700 05000000 d4d3d2d1 839206e3",
    );
    expected.extend(crc32c(&expected[14..]).to_le_bytes());
    let envelope = Envelope {
        // The name is the standard check string of a CRC.
        cluster: ClusterId::named("123456789"),
        node: NodeId(7),
        source_epoch: Epoch(0xe1e2_e3e4),
        target_epoch: Epoch(0xf1f2_f3f4),
        seq: Serial(0x1234_5678),
        ack: Serial(0x8765_4321),
        sack: 5,
        done: Serial(0xd1d2_d3d4),
        ack_now: true,
    };
    let mut made = [0; 128];
    frame::begin(&mut made, &TASKS);
    let end = emit(&request(Op::Write, Flags::empty()), &mut made);
    let len = frame::finish(&mut made, end, &envelope);
    assert_eq!(made[..len], expected);

    expected.extend([0xee; 9]);
    let parsed = Frame::parse(&expected).unwrap();
    assert_eq!(
        (parsed.envelope, parsed.tasks, parsed.kind()),
        (envelope, TASKS, Ok(Kind::Sequenced))
    );
}

#[test]
fn payloads_follow_figures_4_to_22() {
    #[rustfmt::skip]
    let types = [
        (Op::TaskQueue, "81000000 $len $data", "91000000 $len $stat $data"),
        (Op::Write, "05000000 $addr $len $data", "15000000 $addr $len $stat $data"),
        (Op::UserStop, "42000000 $addr $len", "52000000 $addr $len $stat"),
        (Op::WriteCtx, "85000000 $addr $len $ctx $data", "95000000 $addr $len $stat $ctx $data"),
        (Op::BlkWrite, "04000000 $addr $len $pad $pad $pad $data", "14000000 $addr $len $stat $pad $pad $data"),
        (Op::BlkWriteCtx, "84000000 $addr $len $ctx $pad $pad $data", "94000000 $addr $len $stat $ctx $pad $data"),
        (Op::FetchAdd, "0c000000 $addr $len $xaddr $data", "1c000000 $addr $len $xaddr $stat $data"),
        (Op::Read, "06000000 $addr $len $xaddr", "16000000 $addr $len $xaddr $stat"),
        (Op::WriteFlag, "07000000 $addr $len $xaddr $xdata $data", "17000000 $addr $len $xaddr $xdata $stat $data"),
    ];
    for (op, plain, with_stat) in types {
        assert_encodes(&request(op, Flags::empty()), plain);
        assert_encodes(&request(op, Flags::STAT), with_stat);
    }
    assert_encodes(&Request::new(Command::new(Op::Nop)), "01000000");
}

#[test]
fn wide_addresses_and_parts_extend_the_payload() {
    let write = request(Op::Write, Flags::empty());
    assert_encodes(
        &Request {
            addr: 0x1_1112_1314,
            ..write
        },
        "05080000 $addr 01000000 $len $pad $data",
    );
    let part = Request {
        len: 0x100,
        offset: 0x20,
        track: 3,
        ..write
    };
    assert_encodes(&part, "05040000 $addr 00010000 20000000 05000003 $data");
}

#[test]
fn replies_carry_the_guides_reply_bits() {
    for (op, status, text) in [
        (
            Op::Write,
            Some(Err(Fault::WrongKey)),
            "05001000 09000000 dfffffff $len $data",
        ),
        (Op::Read, None, "06002000 09000000 00000000 $len $data"),
        (
            Op::Swap,
            Some(Ok(1)),
            "0a003000 09000000 01000000 $len $data",
        ),
    ] {
        let reply = Reply {
            command: Command::new(op),
            number: Serial(9),
            status,
        };
        let (mut frame, expected) = ([0xff; 128], bytes(text));
        let (data, end) = reply.emit(5, &mut frame, BODY);
        data.copy_from_slice(b"hello");
        assert_eq!(frame[BODY..end], expected);
        assert_eq!(
            Body::new(TASKS, &expected).next(),
            Some(Ok(Item::Reply(reply, b"hello")))
        );
    }
}

#[test]
fn control_messages_follow_the_protocol_page() {
    let (node, holder, capacity) = (
        NodeId(2),
        TaskId(0x0300_1000),
        Capacity {
            frame: 1514,
            window: 64,
        },
    );
    let said = Announcement {
        boot: 1,
        answers: 2,
        uptime_ms: 3,
        known: 4,
        joined_ms: None,
    };
    let address = "10.0.0.1:258".parse().unwrap();
    let (features, number) = (Features::STREAMS, Serial(7));
    let answer = |answer| Control::StreamAnswer { number, answer };
    let offer = Offer {
        cookie: [9; 16],
        ipv4: [10, 0, 0, 1],
        secret: [1, 2, 3, 4],
        port: 6666.into(),
        ..Offer::default()
    };
    let fragment = Fragment {
        seq: number,
        offset: 8,
        ends_burst: true,
        bytes: &[1, 2, 3, 4],
    };
    #[rustfmt::skip]
    let messages = [
        (Control::Ack { more_sack: &[1, 0, 0, 0] }, "01010000 01000000"),
        (Control::Open { node, capacity, features, size: 96 }, "02010000 02000000 ea050000 40000000 01000000 $pad"),
        (Control::Accept { capacity, features, size: 92 }, "03010000 ea050000 40000000 5c000000 01000000"),
        (Control::StreamAsk { number }, "0b010000 07000000"),
        (answer(Answer::Listening(offer)), "0c010000 07000000 $pad 09090909 09090909 09090909 09090909 $pad $pad $pad $pad 0a000001 01020304 0a1a0000"),
        (answer(Answer::Open), "0c010000 07000000 01000000"),
        (answer(Answer::Refused(Obstacle::NoAddress)), "0c010000 07000000 03000000"),
        (Control::Fragment(fragment), "0d010000 07000000 08000000 01000000 01020304"),
        (Control::FragmentAck { seq: number, len: 12 }, "0e010000 07000000 0c000000"),
        (Control::Reset, "04010000"),
        (Control::Announce(said), "05010000 01000000 02000000 03000000 04000000"),
        (Control::Seek { about: Endpoint { node, holder } }, "06010000 02000000 00100003 $pad $pad $pad $pad"),
        (Control::Announce(Announcement { joined_ms: Some(5), ..said }), "05010000 01000000 02000000 03000000 04000000 05000000"),
        (Control::ReferMac { node, rail: Rail(1), mac: [2, 0, 0, 0, 0, 9] }, "0f010000 02000000 01000000 02000000 00090000"),
        (Control::Prove, "09010000"),
        (Control::Proof, "0a010000"),
        (Control::Here { holder, presence: Presence::Stalled, port: 258 }, "07010000 00100003 02000000 02010000"),
        (Control::Refer { node, address }, "08010000 02000000 $pad $pad 0000ffff 0a000001 02010000"),
    ];
    for (message, text) in messages {
        let mut made = [0xff; 160];
        let end = message.emit(&mut made);
        assert_eq!(made[BODY..end], bytes(text));
        frame::finish(&mut made, end, &Envelope::default());
        assert_eq!(
            Frame::parse(&made).unwrap().kind(),
            Ok(Kind::Control(message))
        );
    }
}
