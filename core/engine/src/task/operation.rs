//! An operation that a task has handed in, from its descriptor to its completion.

use mbcf_proto::body::Tasks;
use mbcf_proto::layout::{Descriptor, IN_PORT, Rights};
use mbcf_proto::{
    Class, Command, Fault, Flags, Key, MAX_RECORD, NodeId, Op, Request, Serial, Status, TaskId,
};
use mbcf_shm::port::Slot;
use mbcf_shm::{Source, Span};

use crate::task::Caller;
use crate::task::Payload;
use crate::task::{Memory, Task};

/// The engine's private, checked copy of an operation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Operation {
    /// The command for the next part. Its `offset` is how far sending has got.
    pub request: Request,
    /// The target's node.
    pub node: NodeId,
    pub tasks: Tasks,
    /// The range of the whole operation that this slot covers.
    start: u64,
    end: u64,
    /// The local addresses that belong to `start`.
    data: u64,
    result: u64,
    /// For a copy job: whose order it is. It sends only what that task could still read.
    orderer: Option<Caller>,
    /// The outcome so far. The first failure stands.
    pub status: Status,
    /// Commands that have been sent and not yet accounted for.
    pub unanswered: u32,
    /// Whether it is still in its task's flow.
    pub queued: bool,
    /// The slot behind it in that flow.
    pub next: Slot,
}

impl Operation {
    /// The length of the range that it covers.
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.end - self.start
    }

    /// Checks what can be checked without the target.
    #[inline]
    pub fn new(descriptor: &Descriptor, source: &Task) -> Result<Self, Fault> {
        let (mut request, memory) = (request(descriptor)?, &source.memory);
        let (op, len) = (request.command.op, request.len);
        if op.is_kernel() {
            if !source.privileged {
                return Err(Fault::Privileged);
            } else if op.has_context() {
                request.context = descriptor.addr3 as u32;
            }
        }
        let (start, size) = match descriptor.track {
            0 => (0, len),
            _ => (descriptor.offset, descriptor.size.into()),
        };
        let end = start.checked_add(size).filter(|end| *end <= len);
        let indivisible = op.is_record() || op == Op::StreamRead;
        if indivisible && (len > MAX_RECORD as u64 || size != len) {
            return Err(Fault::BadLength);
        }
        let end = end.ok_or(Fault::BadLength)?;
        let is_local = |addr| size == 0 || memory.local(addr, size).is_some();
        if (op.sends_data() && !is_local(descriptor.data))
            || (request.returns_data() && !is_local(descriptor.result))
            || (request.status_addr != 0 && memory.status_word(request.status_addr).is_none())
        {
            return Err(Fault::BadLocalAddress);
        }
        Ok(Self {
            request: Request {
                offset: start,
                ..request
            },
            node: NodeId(descriptor.node),
            tasks: Tasks {
                source: source.id,
                source_key: source.key,
                target: TaskId(descriptor.task),
                target_key: Key(descriptor.key),
            },
            start,
            end,
            data: descriptor.data,
            result: descriptor.result,
            orderer: None,
            status: Ok(op.success(len)),
            unanswered: 0,
            queued: true,
            next: Slot::default(),
        })
    }

    /// A leg of one of the copy jobs of `source`, whose data lies at `data`.
    pub fn ordered(
        request: Request,
        source: &Task,
        (orderer, data): (Caller, u64),
        ((node, target), target_key): (Caller, Key),
    ) -> Self {
        Self {
            request,
            node,
            tasks: Tasks {
                source: source.id,
                source_key: source.key,
                target,
                target_key,
            },
            start: 0,
            end: request.len,
            data,
            result: 0,
            orderer: Some(orderer),
            status: Ok(request.command.op.success(request.len)),
            unanswered: 0,
            queued: true,
            next: Slot::default(),
        }
    }

    /// The bytes that have not been sent or asked for yet.
    #[inline]
    pub fn remaining(&self) -> u64 {
        self.end - self.request.offset
    }

    /// Whether any of it has left, in this slot or in an earlier piece.
    pub fn has_begun(&self) -> bool {
        self.request.offset > 0 || self.unanswered > 0
    }

    /// The data that is still to be sent.
    #[inline]
    pub fn unsent<'m>(&self, memory: &'m Memory) -> Result<Source<'m>, Fault> {
        if !self.request.command.op.sends_data() || self.remaining() == 0 {
            return Ok(Source::default());
        }
        let addr = self.data + (self.request.offset - self.start);
        let (len, space) = (self.remaining(), &memory.space);
        let span = match self.orderer {
            None => memory.local(addr, len),
            Some(_) => space
                .exported(addr, len, Rights::READ, || self.orderer)
                .ok(),
        };
        match span {
            Some(span) => Ok(span.source()),
            None if self.has_begun() => Err(Fault::Interrupted),
            None if self.orderer.is_some() => Err(Fault::OutOfRange),
            None => Err(Fault::BadLocalAddress),
        }
    }

    /// The next `len` bytes of the data, for the command with this `number`.
    pub fn payload(&self, len: usize, number: Serial) -> Payload {
        Payload {
            task: self.tasks.source,
            addr: self.data + (self.request.offset - self.start),
            len: len as u32,
            reader: self.orderer,
            number,
        }
    }

    /// Where `len` bytes that come back for `offset` in the operation belong.
    #[inline]
    pub fn result<'m>(&self, memory: &'m Memory, offset: u64, len: usize) -> Option<Span<'m>> {
        memory.local(self.result + (offset - self.start), len as u64)
    }

    /// Stores data that came back for `offset` in the operation, where the descriptor said.
    #[inline]
    pub fn store(&mut self, memory: &Memory, offset: u64, data: Source<'_>) {
        if data.is_empty() {
            return;
        }
        match self.result(memory, offset, data.len()) {
            Some(span) => span.write(data),
            None => self.merge(Err(Fault::ResultLost)),
        }
    }

    /// Takes in the status of one command. Among successes the largest stands: a byte count, or
    /// the 2 of a ZBUF part with a hidden pixel or of a blocked signal.
    #[inline]
    pub fn merge(&mut self, status: Status) {
        self.status = self.status.and_then(|before| Ok(before.max(status?)));
    }
}

/// The command that a descriptor asks for.
#[inline]
fn request(descriptor: &Descriptor) -> Result<Request, Fault> {
    let command = Command::from_word(descriptor.command).ok_or(Fault::Unsupported)?;
    let op = command.op;
    let track = u8::try_from(descriptor.track)
        .ok()
        .filter(|track| *track < Request::TRACKS);
    Ok(Request {
        addr: descriptor.addr,
        len: match op {
            Op::StreamRead => descriptor.len.min(MAX_RECORD as u64),
            // Their length is a dummy, and a huge one would be sent as parts without end.
            Op::UserStop | Op::UserResume | Op::KernelStop | Op::KernelResume => 0,
            _ if op.has_len() => descriptor.len,
            _ => 0,
        },
        // The guide puts the result's address on the wire, though only the sender uses it.
        addr2: match op.class() {
            Class::Write => descriptor.addr2,
            Class::Read | Class::Atomic => descriptor.result & !IN_PORT,
        },
        addr3: descriptor.addr3,
        status_addr: status_addr(descriptor),
        track: track.ok_or(Fault::BadLength)?,
        ..Request::new(command)
    })
}

/// Where a descriptor wants its status stored, or 0.
#[inline]
pub(crate) fn status_addr(descriptor: &Descriptor) -> u64 {
    if descriptor.command & Flags::STAT.bits() == 0 {
        0
    } else {
        descriptor.status
    }
}
