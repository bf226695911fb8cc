//! What each command does to a task's memory.
//!
//! Every command checks the whole operation before it touches its own part, so that a refusal
//! changes nothing.

mod atomic;
mod copy;
mod logical;
mod notify;
mod queue;
mod signal;
mod task;
mod write;
mod zbuf;

use std::cell::RefCell;
use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::fence;

use mbcf_proto::body::Tasks;
use mbcf_proto::layout::{RecordHeader, Rights};
use mbcf_proto::{Fault, Flags, NodeId, Op, Request};
use mbcf_shm::wake::Events;
use mbcf_shm::{Source, Span};

use super::{Consumer, Delivery};
use crate::task::{Caller, CopyJobs, Memory};
pub(crate) use task::screen;

/// A request as it reaches the engine that holds its target.
pub(crate) struct Arrival<'a> {
    pub node: NodeId,
    pub tasks: &'a Tasks,
    pub request: &'a Request,
    pub data: Source<'a>,
    pub consumer: Consumer<'a>,
}

impl Arrival<'_> {
    /// Offers a whole record to the consumer, and returns whether that took it.
    #[inline]
    pub fn offer_to_consumer(&self) -> bool {
        let Some(consume) = self
            .consumer
            .filter(|_| self.request.command.op == Op::Fifo)
        else {
            return false;
        };
        consume(&Delivery {
            sender: (self.node, self.tasks.source),
            fifo: self.request.addr,
            data: self.data,
        })
    }
}

/// One command, with all that is needed to carry it out.
#[derive(Clone, Copy)]
pub(crate) struct Call<'a> {
    pub target: &'a Memory,
    pub copy_jobs: &'a RefCell<CopyJobs>,
    /// The target's node.
    pub here: NodeId,
    /// The sender's.
    pub node: NodeId,
    pub tasks: &'a Tasks,
    pub request: &'a Request,
    /// The data of this part, or of the whole record.
    pub data: Source<'a>,
}

/// A command that succeeded.
pub(crate) struct Outcome<'a> {
    pub status: u32,
    /// The data for the sender.
    pub data: Source<'a>,
    /// What the target may be waiting for.
    pub events: Events,
}

impl<'a> Outcome<'a> {
    #[inline]
    pub fn new(status: u32, events: Events) -> Self {
        Self {
            status,
            data: Source::default(),
            events,
        }
    }

    #[inline]
    fn returning(self, data: impl Into<Source<'a>>) -> Self {
        Self {
            data: data.into(),
            ..self
        }
    }
}

/// Carries out a command. `scratch` has room for the data of one command.
#[inline]
pub(crate) fn execute<'a>(call: &Call<'a>, scratch: &'a mut [u8]) -> Result<Outcome<'a>, Fault> {
    match call.request.command.op {
        Op::Nop => Ok(Outcome::new(1, Events::empty())),
        Op::Write | Op::BlkWrite | Op::WriteCtx | Op::BlkWriteCtx => write::write(call),
        Op::Migration => write::write(call),
        Op::WriteFlag => write::write_flag(call),
        Op::WriteAdd => write::write_add(call),
        Op::WriteNotify => notify::write(call),
        Op::Copy => copy::order(call),
        Op::Relay => copy::relay(call),
        Op::Read => {
            // READs see memory in the order they were issued. On x86 this is no instruction.
            fence(Acquire);
            Ok(Outcome::new(1, Events::empty()).returning(call.part(Rights::READ)?))
        }
        Op::Swap => atomic::swap(call, scratch),
        Op::CmpSwap | Op::KernelCmpSwap => atomic::compare_swap(call, 0, scratch),
        Op::CmpSwapAny => atomic::compare_swap(call, call.request.addr3, scratch),
        Op::FetchAdd => atomic::fetch_add(call, scratch),
        Op::Logical => logical::combine(call),
        Op::ZbufPack24 => zbuf::pack24(call),
        Op::ZbufPack => zbuf::pack(call),
        Op::Fifo | Op::FifoEager | Op::FifoRetry => queue::fifo(call),
        Op::Stream | Op::StreamEager | Op::StreamRetry => queue::stream(call),
        Op::StreamRead => queue::stream_read(call, scratch),
        Op::Signal => signal::raise(call),
        Op::TaskQueue | Op::Close | Op::TaskEnd => task::enqueue(call),
        Op::UserStop | Op::UserResume | Op::KernelStop | Op::KernelResume => task::switch(call),
        _ => Err(Fault::Unsupported),
    }
}

impl<'a> Call<'a> {
    /// A RELAY is sent on somebody's orders, so it has none of its sender's own rights.
    #[inline]
    fn caller(&self) -> Option<Caller> {
        (self.request.command.op != Op::Relay).then_some((self.node, self.tasks.source))
    }

    /// The target's bytes at an address that the sender gave.
    #[inline]
    fn exported(&self, addr: u64, len: u64, rights: Rights) -> Result<Span<'a>, Fault> {
        self.target
            .space
            .exported(addr, len, rights, || self.caller())
    }

    /// The target's bytes at an address that the header at `header` gave. Others could have
    /// written that, so it leads into a region for one task only if it lies in one.
    #[inline]
    fn named_by(
        &self,
        header: u64,
        addr: u64,
        len: u64,
        rights: Rights,
    ) -> Result<Span<'a>, Fault> {
        let space = &self.target.space;
        space.exported(addr, len, rights, || space.peer(header).and(self.caller()))
    }

    /// The target's bytes for this part, if the sender has `rights` to the whole operation's.
    #[inline]
    fn part(&self, rights: Rights) -> Result<Span<'a>, Fault> {
        let Request {
            addr,
            len,
            offset,
            size,
            ..
        } = *self.request;
        let whole = self.exported(addr, len, rights)?;
        whole
            .get(offset as usize, size as usize)
            .ok_or(Fault::BadLength)
    }

    /// A word or structure of the target that must lie at a multiple of `align`.
    #[inline]
    fn aligned<T>(&self, addr: u64, align: u64, rights: Rights) -> Result<Span<'a>, Fault> {
        let span = self.exported(addr, size_of::<T>() as u64, rights)?;
        if addr.is_multiple_of(align) {
            Ok(span)
        } else {
            Err(Fault::Misaligned)
        }
    }

    /// Refuses an operation, or a part, that is not made of whole `unit`s.
    #[inline]
    fn check_units(&self, unit: u64) -> Result<(), Fault> {
        let Request {
            len, offset, size, ..
        } = *self.request;
        let whole = (len | offset | u64::from(size)).is_multiple_of(unit);
        if whole { Ok(()) } else { Err(Fault::BadLength) }
    }

    /// The ordinary success of a command that changed the target.
    #[inline]
    fn success(&self, events: Events) -> Outcome<'a> {
        Outcome::new(self.request.command.op.success(self.request.len), events)
    }

    /// What precedes `len` bytes from this sender in a FIFO or buffer that `enrols` or not.
    #[inline]
    fn record_header(&self, len: usize, enrols: bool) -> RecordHeader {
        let asked = self.request.command.flags.contains(Flags::ENROLL_ON_DEMAND);
        RecordHeader {
            ltask: if asked && enrols {
                RecordHeader::ENROLL
            } else {
                RecordHeader::STRANGER
            },
            node: self.node.0,
            task: self.tasks.source.0,
            len: len as u32,
        }
    }
}
