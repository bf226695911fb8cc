//! Frames of every form, written by `mbcf-proto`. They include those that no daemon would send.

use fastrand::Rng;
use mbcf_proto::body::{EMPTY, Tasks};
use mbcf_proto::control::{Announcement, Capacity, Control, Features, Fragment, Presence};
use mbcf_proto::frame::{self, BODY, Envelope};
use mbcf_proto::link::MAX_FRAME;
use mbcf_proto::link::Rail;
use mbcf_proto::stream::{Answer, Obstacle, Offer};
use mbcf_proto::{
    ClusterId, Command, Endpoint, Epoch, Fault, Flags, Key, Lane, NodeId, Op, Reply, Request,
    Serial, Status, TaskId,
};

/// A frame being written.
pub struct Draft {
    bytes: Vec<u8>,
    end: usize,
}

impl Draft {
    pub fn new(tasks: &Tasks) -> Self {
        let mut bytes = vec![0; MAX_FRAME];
        bytes[..12].copy_from_slice(&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1]);
        frame::begin(&mut bytes, tasks);
        Self { bytes, end: BODY }
    }

    /// The data is `fill`, repeated as needed.
    pub fn request(mut self, request: &Request, fill: &[u8]) -> Self {
        let (room, end) = request.emit(&mut self.bytes, self.end);
        room.iter_mut()
            .zip(fill.iter().cycle())
            .for_each(|(to, from)| *to = *from);
        Self { end, ..self }
    }

    pub fn reply(mut self, reply: &Reply, data: &[u8]) -> Self {
        let (room, end) = reply.emit(data.len(), &mut self.bytes, self.end);
        room.copy_from_slice(data);
        Self { end, ..self }
    }

    pub fn control(mut self, message: Control<'_>) -> Self {
        let end = message.emit(&mut self.bytes);
        Self { end, ..self }
    }

    pub fn switch(mut self, tasks: &Tasks) -> Self {
        let end = tasks.emit_switch(&mut self.bytes, self.end);
        Self { end, ..self }
    }

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.bytes[self.end..][..bytes.len()].copy_from_slice(bytes);
        self.end += bytes.len();
        self
    }

    pub fn seal(mut self, envelope: &Envelope) -> Vec<u8> {
        let len = frame::finish(&mut self.bytes, self.end, envelope);
        self.bytes[..len].to_vec()
    }
}

/// Makes frames whose fields are random, but the same on every run.
pub struct Samples(Rng);

const FILL: &[u8] = b"\xf1remote\x00\x80memory";

impl Samples {
    pub fn new() -> Self {
        Self(Rng::with_seed(6666))
    }

    pub fn all(&mut self) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        for &op in Op::ALL {
            for flags in [Flags::empty(), Flags::all()]
                .into_iter()
                .chain(Flags::all().iter())
            {
                for (wide, part) in [(false, false), (true, false), (false, true), (true, true)] {
                    let request = self.request(op, flags, wide, part);
                    frames.push(self.frame(|draft| draft.request(&request, FILL)));
                }
            }
            for (status, len) in [(Some(Ok(1)), 0), (Some(Ok(i32::MAX as u32)), 8), (None, 13)] {
                let reply = self.reply(op, status);
                frames.push(self.frame(|draft| draft.reply(&reply, &FILL[..len])));
            }
        }
        frames.extend(Fault::ALL.iter().map(|&fault| self.failure(fault)));
        frames.extend((0..100).map(|_| self.combined(12)));
        frames.extend(self.controls());
        frames
    }

    pub fn failure(&mut self, fault: Fault) -> Vec<u8> {
        let reply = self.reply(Op::Write, Some(Err(fault)));
        self.frame(|draft| draft.reply(&reply, &[]))
    }

    /// Requests and replies of any kind, with changes of task among them.
    pub fn combined(&mut self, commands: usize) -> Vec<u8> {
        let mut draft = Draft::new(&self.tasks());
        for _ in 0..commands {
            let op = *self.0.choice(Op::ALL).unwrap();
            if self.0.u8(..4) == 0 {
                draft = draft.switch(&self.tasks());
            }
            draft = if self.0.u8(..4) == 0 {
                draft.reply(&self.reply(op, Some(Ok(2))), &FILL[..self.0.usize(..10)])
            } else {
                let flags = Flags::from_bits_truncate(self.0.u32(..));
                let (wide, part) = (self.0.bool(), self.0.bool());
                draft.request(&self.request(op, flags, wide, part), FILL)
            };
        }
        draft.seal(&self.envelope())
    }

    /// Each control message, and the empty frame.
    pub fn controls(&mut self) -> Vec<Vec<u8>> {
        let (node, holder) = (NodeId::MAX, TaskId::new(Lane(3), 9, 1));
        let capacity = Capacity {
            frame: 9014,
            window: 700,
        };
        let here = |presence| Control::Here {
            holder,
            presence,
            port: 65535,
        };
        let refer = |address: &str| Control::Refer {
            node,
            address: address.parse().unwrap(),
        };
        let number = Serial(u32::MAX - 2);
        let answer = |answer| Control::StreamAnswer { number, answer };
        let offer = Offer {
            cookie: [7; 16],
            port: 6666.into(),
            ..Offer::default().at(&["10.66.0.7", "fd66::7"].map(|ip| ip.parse().unwrap()))
        };
        let messages = [
            Control::Ack { more_sack: &[] },
            Control::Ack {
                more_sack: &FILL[..12],
            },
            Control::Open {
                node,
                capacity,
                features: Features::empty(),
                size: 0,
            },
            Control::Open {
                node,
                capacity,
                features: Features::all(),
                size: 128,
            },
            Control::Accept {
                capacity,
                features: Features::all(),
                size: 1512,
            },
            Control::StreamAsk { number },
            answer(Answer::Listening(offer)),
            answer(Answer::Open),
            answer(Answer::Refused(Obstacle::Limit)),
            Control::Fragment(Fragment {
                seq: number,
                offset: 1400,
                ends_burst: true,
                bytes: &FILL[..12],
            }),
            Control::FragmentAck {
                seq: number,
                len: 1412,
            },
            Control::Reset,
            Control::Prove,
            Control::Proof,
            Control::Announce(Announcement {
                boot: u32::MAX,
                answers: 2,
                uptime_ms: u32::MAX - 1,
                known: 4,
                joined_ms: Some(5),
            }),
            Control::Seek {
                about: Endpoint { node, holder },
            },
            here(Presence::Absent),
            here(Presence::Running),
            here(Presence::Stalled),
            Control::ReferMac {
                node,
                rail: Rail(1),
                mac: [2, 0x66, 0, 0, 0, 7],
            },
            refer("10.66.0.7:6666"),
            refer("[fd66::7]:7777"),
        ];
        let mut frames = vec![self.frame(|draft| draft.raw(&EMPTY))];
        frames.extend(messages.map(|message| self.frame(|draft| draft.control(message))));
        frames
    }

    pub fn frame(&mut self, fill: impl FnOnce(Draft) -> Draft) -> Vec<u8> {
        fill(Draft::new(&self.tasks())).seal(&self.envelope())
    }

    pub fn request(&mut self, op: Op, flags: Flags, wide: bool, part: bool) -> Request {
        let level = self.0.u8(..Command::LEVELS);
        let mut request = Request::new(Command { op, flags, level });
        if !op.has_len() {
            return request;
        }
        let most = if wide { u64::MAX } else { u32::MAX.into() };
        let mut address = || self.0.u64(most / 4..most / 2) * 2;
        (request.addr, request.addr2, request.addr3) = (address(), address(), address());
        (request.status_addr, request.len) = (address(), address());
        (request.context, request.size) = (self.0.u32(..), self.0.u32(..18));
        if op == Op::Logical {
            request.addr2 %= 9 + u64::from(level);
        }
        if op == Op::TaskQueue {
            // It lacks these, and they must not be what makes it wide.
            (request.addr, request.addr2, request.addr3) = (0, 0, 0);
            request.status_addr *= u64::from(flags.contains(Flags::STAT));
        }
        if part {
            request.offset = self.0.u64(..request.len - 18);
            request.track = self.0.u8(..Request::TRACKS);
        } else {
            request.len = request.size.into();
        }
        request
    }

    fn reply(&mut self, op: Op, status: Option<Status>) -> Reply {
        let flags = Flags::from_bits_truncate(self.0.u32(..)) - Flags::NO_FLOW_CONTROL;
        let command = Command {
            op,
            flags,
            level: self.0.u8(..Command::LEVELS),
        };
        let number = Serial(self.0.u32(..));
        Reply {
            command,
            number,
            status,
        }
    }

    fn tasks(&mut self) -> Tasks {
        Tasks {
            source: TaskId::new(Lane(200), self.0.u32(..), self.0.usize(..)),
            source_key: Key(self.0.u32(..)),
            target: TaskId(self.0.u32(..)),
            target_key: Key(self.0.u32(..)),
        }
    }

    fn envelope(&mut self) -> Envelope {
        let mut word = || self.0.u32(..);
        Envelope {
            cluster: ClusterId(word()),
            node: NodeId(word() >> 16),
            source_epoch: Epoch(word()),
            target_epoch: Epoch(word()),
            seq: Serial(word()),
            ack: Serial(word()),
            sack: word(),
            done: Serial(word()),
            ack_now: word() % 2 == 0,
        }
    }
}
