//! What the dissector must show, according to `mbcf-proto`.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use mbcf_proto::body::{Body, EMPTY, Item, Tasks};
use mbcf_proto::control::{Capacity, Control};
use mbcf_proto::frame::{BODY, Frame, Kind};
use mbcf_proto::stream::Answer;
use mbcf_proto::{Class, Command, Epoch, Fault, Flags, Logic, Op, Reply, Request, Serial};

use crate::packet::Packet;
use crate::tshark::Row;

/// The fields that one frame decides.
pub const FIELDS: &str = "
    length node version ack_now src_task src_lane src_seat src_key dst_task dst_lane dst_seat dst_key
    src_epoch dst_epoch seq ack sack done cluster command level reply flags.stat flags.reply_on_failure
    flags.kernel flags.part flags.wide flags.debug_disp flags.enroll_on_demand flags.task_wakeup
    flags.no_flow_control addr len xaddr logic xdata stat_addr dst_ctx offset size track data value
    status fault failed more_sack about_node holder max_frame window probe_size boot answers uptime
    known joined presence port ipv4 ipv6 truncated malformed bad_crc flags.defer features stream.number
    stream.state stream.cookie fragment.seq fragment.offset fragment.ends_burst fragment.len";

/// The fields that come from following a channel.
pub const LINKS: &str = "number request_in reply_in time retransmission original_in estimated";

/// Compares `fields` packet by packet. `rows` may be of the same frames in other wrappings.
#[track_caller]
pub fn compare(rows: &[Row], packets: &[Packet], fields: &str) {
    assert_eq!(rows.len(), packets.len());
    let channels = Channels::of(packets);
    for (index, (row, packet)) in rows.iter().zip(packets).enumerate() {
        let mut expected = Row::default();
        for frame in packet.frames() {
            decode(&frame, &mut expected);
            channels.link(&frame, index, &mut expected);
        }
        for field in fields.split_whitespace() {
            let (number, info) = (index + 1, row.info());
            assert_eq!(
                row.get(field),
                expected.get(field),
                "mbcf.{field} of packet {number}: {info}"
            );
        }
    }
}

/// The requests and replies of a frame.
pub fn items<'a>(frame: &Frame<'a>) -> Vec<Item<'a>> {
    match frame.kind().unwrap() {
        Kind::Control(_) => Vec::new(),
        _ => frame.commands().map(Result::unwrap).collect(),
    }
}

fn decode(frame: &Frame<'_>, row: &mut Row) {
    let envelope = frame.envelope;
    let numbers = [
        ("length", (BODY - 16 + frame.body.len()) as u32),
        ("node", envelope.node.0),
        ("version", mbcf_proto::frame::VERSION.into()),
        ("ack_now", envelope.ack_now.into()),
        ("src_epoch", envelope.source_epoch.0),
        ("dst_epoch", envelope.target_epoch.0),
        ("seq", envelope.seq.0),
        ("ack", envelope.ack.0),
        ("sack", envelope.sack),
        ("done", envelope.done.0),
        ("cluster", envelope.cluster.0),
    ];
    push_all(row, numbers);
    tasks(&frame.tasks, row);
    let first_word = u32::from_le_bytes(*frame.body.first_chunk().unwrap());
    match frame.kind().unwrap() {
        Kind::Control(message) => {
            row.push("command", first_word);
            control(message, row);
        }
        _ if frame.body == EMPTY => row.push("command", first_word),
        _ => commands(frame.commands(), row),
    }
}

fn push_all<T: ToString>(row: &mut Row, values: impl IntoIterator<Item = (&'static str, T)>) {
    for (field, value) in values {
        row.push(field, value);
    }
}

fn tasks(tasks: &Tasks, row: &mut Row) {
    let source = ("src", tasks.source, tasks.source_key);
    for (side, task, key) in [source, ("dst", tasks.target, tasks.target_key)] {
        row.push(&format!("{side}_task"), task.0);
        row.push(&format!("{side}_lane"), task.lane().0);
        row.push(&format!("{side}_seat"), task.seat());
        row.push(&format!("{side}_key"), key.0);
    }
}

fn commands(mut body: Body<'_>, row: &mut Row) {
    let mut current = *body.tasks();
    while let Some(item) = body.next() {
        if current != *body.tasks() {
            current = *body.tasks();
            row.push("command", 0x100);
            tasks(&current, row);
        }
        match item.unwrap() {
            Item::Request(head, bytes) => request(&head, bytes, row),
            Item::Reply(head, bytes) => reply(&head, bytes, row),
        }
    }
}

fn command(command: Command, row: &mut Row) {
    row.push("command", command.op as u32);
    row.push("level", command.level);
    row.push("flags.kernel", command.op as u32 >> 7);
    for (name, flag) in Flags::all().iter_names() {
        let field = format!("flags.{}", name.to_lowercase());
        row.push(&field, u8::from(command.flags.contains(flag)));
    }
}

/// What is left of a request once it has been written and read: zero in the fields it lacks.
fn round_trip(request: &Request) -> Request {
    let mut frame = [0; 128];
    let (_, end) = request.emit(&mut frame, BODY);
    match Body::new(Tasks::default(), &frame[BODY..end]).next() {
        Some(Ok(Item::Request(request, _))) => request,
        other => panic!("{other:?}"),
    }
}

fn request(request: &Request, bytes: &[u8], row: &mut Row) {
    let op = request.command.op;
    let has = round_trip(&Request {
        addr: 1,
        len: 1,
        size: 1,
        addr2: 1,
        addr3: 1,
        status_addr: 1,
        context: 1,
        ..Request::new(request.command)
    });
    let fields = [
        ("addr", has.addr, request.addr),
        ("len", has.len, request.len),
        ("xaddr", has.addr2, request.addr2),
        ("xdata", has.addr3, request.addr3),
        ("stat_addr", has.status_addr, request.status_addr),
        ("dst_ctx", has.context.into(), request.context.into()),
    ];
    for (field, _, value) in fields.iter().filter(|(_, has, _)| *has != 0) {
        row.push(field, value);
    }
    command(request.command, row);
    let wide = fields.iter().any(|(_, _, value)| *value > u32::MAX.into());
    let bits = [
        ("flags.wide", wide),
        ("flags.part", !request.is_whole()),
        ("flags.defer", request.may_defer),
        ("reply", false),
    ];
    push_all(row, bits.map(|(field, set)| (field, u8::from(set))));
    if !request.is_whole() {
        row.push("offset", request.offset);
        row.push("size", request.size);
        row.push("track", request.track);
    }
    if let Some(logic) = Logic::from_code(request.addr2).filter(|_| op == Op::Logical) {
        row.push("logic", logic as u32);
    }
    data(
        bytes,
        op.class() == Class::Atomic && request.is_whole(),
        row,
    );
}

fn reply(reply: &Reply, bytes: &[u8], row: &mut Row) {
    let class = reply.command.op.class();
    command(reply.command, row);
    push_all(
        row,
        [
            ("flags.wide", 0),
            ("flags.part", 0),
            ("flags.defer", 0),
            ("reply", class as usize),
            ("size", bytes.len()),
        ],
    );
    row.push("status", reply.status.map_or(0, Fault::encode));
    if let Some(Err(fault)) = reply.status {
        row.push("fault", format!("{fault:?}"));
        row.push("failed", 1);
    }
    data(bytes, class == Class::Atomic, row);
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn data(bytes: &[u8], atomic: bool, row: &mut Row) {
    if !bytes.is_empty() {
        row.push("data", hex(bytes));
    }
    if atomic && matches!(bytes.len(), 1 | 2 | 4 | 8) {
        row.push(
            "value",
            bytes
                .iter()
                .rfold(0, |value, &byte| value << 8 | u64::from(byte)),
        );
    }
}

fn control(message: Control<'_>, row: &mut Row) {
    let probe = |Capacity { frame, window }, size| {
        [
            ("max_frame", frame),
            ("window", window),
            ("probe_size", size),
        ]
    };
    // A word of zeros cannot be told from padding, or from the first release's lack of the field.
    if let Control::Open { features, .. } | Control::Accept { features, .. } = message
        && !features.is_empty()
    {
        row.push("features", features.bits());
    }
    match message {
        Control::Ack { more_sack } => {
            let words = more_sack.as_chunks().0.iter();
            push_all(
                row,
                words.map(|word| ("more_sack", u32::from_le_bytes(*word))),
            );
        }
        Control::Open {
            node,
            capacity,
            size,
            ..
        } => {
            row.push("about_node", node);
            push_all(row, probe(capacity, size));
        }
        Control::Accept { capacity, size, .. } => push_all(row, probe(capacity, size)),
        Control::StreamAsk { number } => row.push("stream.number", number.0),
        Control::StreamAnswer { number, answer } => {
            row.push("stream.number", number.0);
            stream_answer(answer, row);
        }
        Control::Fragment(piece) => {
            push_all(
                row,
                [
                    ("fragment.seq", piece.seq.0),
                    ("fragment.offset", piece.offset),
                ],
            );
            row.push("fragment.ends_burst", u8::from(piece.ends_burst));
            data(piece.bytes, false, row);
        }
        Control::FragmentAck { seq, len } => {
            push_all(row, [("fragment.seq", seq.0), ("fragment.len", len)])
        }
        Control::Reset | Control::Prove | Control::Proof => {}
        Control::Announce(said) => {
            push_all(row, [("boot", said.boot), ("answers", said.answers)]);
            push_all(row, [("uptime", said.uptime_ms), ("known", said.known)]);
            push_all(row, said.joined_ms.map(|time| ("joined", time)));
        }
        Control::Seek { about } => push_all(
            row,
            [("about_node", about.node.0), ("holder", about.holder.0)],
        ),
        Control::Here {
            holder,
            presence,
            port,
        } => {
            push_all(
                row,
                [
                    ("holder", holder.0),
                    ("presence", presence as u32),
                    ("port", port.into()),
                ],
            );
        }
        Control::ReferMac { node, .. } => row.push("about_node", node),
        Control::Refer { node, address } => {
            push_all(
                row,
                [("about_node", node.0), ("port", address.port().into())],
            );
            match address.ip() {
                IpAddr::V4(ip) => row.push("ipv4", ip),
                IpAddr::V6(ip) => row.push("ipv6", ip),
            }
        }
    }
}

fn stream_answer(answer: Answer, row: &mut Row) {
    match answer {
        Answer::Listening(offer) => {
            row.push("stream.state", 0);
            row.push("stream.cookie", hex(&offer.cookie));
            row.push("ipv6", Ipv6Addr::from(offer.ipv6));
            row.push("ipv4", Ipv4Addr::from(offer.ipv4));
            row.push("port", offer.port);
        }
        Answer::Open => row.push("stream.state", 1),
        Answer::Refused(obstacle) => row.push("stream.state", obstacle as u32),
    }
}

/// A frame's or request's number in one direction of a channel, which the two epochs name.
type Place = (Epoch, Epoch, Serial);

/// The channels of a capture that saw them start. Packets are given by their index.
#[derive(Default)]
struct Channels<'a> {
    packets: &'a [Packet],
    /// Where each sequenced frame was first seen, and how many requests it holds.
    frames: HashMap<Place, (usize, u32)>,
    first_numbers: HashMap<Place, Serial>,
    requests: HashMap<Place, usize>,
    replies: HashMap<Place, usize>,
}

impl<'a> Channels<'a> {
    fn of(packets: &'a [Packet]) -> Self {
        let mut all = Self {
            packets,
            ..Self::default()
        };
        for (index, packet) in packets.iter().enumerate() {
            let frames = packet.frames().into_iter();
            for frame in frames.filter(|frame| frame.kind() == Ok(Kind::Sequenced)) {
                all.add(&frame, index);
            }
        }
        let places: Vec<_> = all.frames.keys().copied().collect();
        for (from, to, mut seq) in places.into_iter().filter(|(from, _, seq)| from.0 == seq.0) {
            let mut number = seq;
            while let Some(&(index, count)) = all.frames.get(&(from, to, seq)) {
                all.first_numbers.insert((from, to, seq), number);
                all.requests
                    .extend((0..count).map(|place| ((from, to, number + place), index)));
                (seq, number) = (seq + 1, number + count);
            }
        }
        all
    }

    fn add(&mut self, frame: &Frame<'_>, index: usize) {
        let (from, to, seq) = place_of(frame);
        let mut requests = 0;
        for item in items(frame) {
            match item {
                Item::Request(..) => requests += 1,
                Item::Reply(reply, _) if reply.status.is_some() => {
                    self.replies
                        .entry((to, from, reply.number))
                        .or_insert(index);
                }
                Item::Reply(..) => {}
            }
        }
        self.frames
            .entry((from, to, seq))
            .or_insert((index, requests));
    }

    fn link(&self, frame: &Frame<'_>, index: usize, row: &mut Row) {
        let place @ (from, to, _) = place_of(frame);
        let sequenced = frame.kind() == Ok(Kind::Sequenced);
        if sequenced && self.frames[&place].0 != index {
            push_all(
                row,
                [
                    ("retransmission", 1),
                    ("original_in", self.frames[&place].0 + 1),
                ],
            );
        }
        let mut next = self
            .first_numbers
            .get(&place)
            .copied()
            .filter(|_| sequenced);
        for item in items(frame) {
            if let Item::Reply(reply, _) = item {
                row.push("number", reply.number.0);
                if let Some(&asked) = self.requests.get(&(to, from, reply.number)) {
                    let time = self.packets[index].time - self.packets[asked].time;
                    row.push("request_in", asked + 1);
                    row.push("time", format!("{:.9}", time.as_secs_f64()));
                }
            } else if let Some(number) = next {
                row.push("number", number.0);
                push_all(
                    row,
                    self.replies
                        .get(&(from, to, number))
                        .map(|answer| ("reply_in", answer + 1)),
                );
                next = Some(number + 1);
            }
        }
    }
}

fn place_of(frame: &Frame<'_>) -> Place {
    let envelope = &frame.envelope;
    (envelope.source_epoch, envelope.target_epoch, envelope.seq)
}
