//! A PBox: one operation, described and ready to send.

mod commands;
mod data;
pub(crate) mod raw;
mod tasks;

use std::borrow::Cow;
use std::fmt;

use mbcf_proto::layout::{Descriptor, IN_PORT};
use mbcf_proto::{Class, Command, Flags, Key, MAX_RECORD, NodeId, Op, TaskId};

use crate::region::Owner;
use crate::{Error, Handle, Result, Slice};
pub(crate) use data::Payload;
pub use data::{Data, Word};

/// One operation. Send it with [`Task::call`](crate::Task::call), [`Task::start`](crate::Task::start)
/// or [`Task::post`](crate::Task::post), as often as you like.
#[derive(Clone)]
#[must_use = "a PBox does nothing until it is sent"]
pub struct PBox<'a> {
    pub(crate) command: Command,
    /// Everything but the command, and the addresses that the port will supply.
    pub(crate) descriptor: Descriptor,
    pub(crate) payload: Payload<'a>,
    /// Whether old values are wanted although there is no region for them.
    pub(crate) fetches: bool,
    /// The task whose regions it names.
    owner: Option<Owner>,
    /// The first mistake made in building it.
    flaw: Option<&'static str>,
}

impl<'a> PBox<'a> {
    #[inline]
    fn bare(op: Op, target: Handle, len: usize) -> Self {
        Self::new(op, target, len, Payload::Bytes(Cow::Borrowed(&[])))
    }

    #[inline]
    fn carrying(op: Op, target: Handle, data: impl Into<Data<'a>>) -> Self {
        let payload = data.into().0;
        Self::new(op, target, payload.len(), payload)
    }

    /// Built in one expression, so that it is written once where the caller wants it.
    #[inline(always)]
    fn new(op: Op, target: Handle, len: usize, payload: Payload<'a>) -> Self {
        let slice = payload.slice();
        Self {
            command: Command::new(op),
            descriptor: Descriptor {
                node: target.node().0,
                task: target.task().0,
                key: target.key().0,
                addr: target.addr(),
                len: len as u64,
                data: slice.map_or(0, Slice::addr),
                ..Descriptor::default()
            },
            payload,
            fetches: op.class() != Class::Write,
            owner: slice.map(Slice::owner),
            flaw: None,
        }
    }

    /// For SIGNAL: where in the signal's buffer the data goes, if its type takes an offset.
    pub fn offset(mut self, offset: usize) -> Self {
        self.descriptor.addr2 = offset as u64;
        let is_signal = self.command.op == Op::Signal;
        self.require(is_signal, "only SIGNAL takes an offset; use Handle::at")
    }

    /// Replaces the data, and with it the length.
    #[inline]
    pub fn data(mut self, data: impl Into<Data<'a>>) -> Self {
        self.payload = data.into().0;
        self.descriptor.len = self.payload.len() as u64;
        if let Some(slice) = self.payload.slice() {
            self.descriptor.data = slice.addr();
            self = self.owned_by(slice);
        }
        let sends = self.command.op.sends_data();
        self.require(sends, "this command sends no data")
    }

    /// Puts what comes back in a region, not in the [`Reply`](crate::Reply).
    #[inline]
    pub fn result_into(mut self, slice: Slice) -> Self {
        self.descriptor.result = slice.addr();
        let (returns, fits) = (
            self.op().class() != Class::Write,
            slice.len() as u64 >= self.descriptor.len,
        );
        self.owned_by(slice)
            .require(returns, "this command returns no data")
            .require(
                fits,
                "the slice is too short for the result; make it as long as the operation",
            )
    }

    /// Asks for the STAT form: the target answers at once, with the command's own status.
    #[inline]
    pub fn stat(self) -> Self {
        self.flagged(Flags::STAT)
    }

    /// STADDR_IN_PBOX: asks for the STAT form, with the status stored in the 32-bit word at the
    /// start of `word`. Sending zeroes the word first, so a program can spin on it.
    pub fn status_into(mut self, word: Slice) -> Self {
        self.descriptor.status = word.addr();
        let is_word = word.len() >= 4 && word.addr().is_multiple_of(4);
        self.stat()
            .owned_by(word)
            .require(is_word, "a status word is 4 bytes at a multiple of 4")
    }

    /// REPLY_ON_FAILURE: with the STAT form, only a failure is answered and stored.
    pub fn reply_on_failure(self) -> Self {
        self.flagged(Flags::REPLY_ON_FAILURE)
    }

    /// TASK_WAKEUP: ends the target's [`Task::sleep`](crate::Task::sleep).
    pub fn wakeup(self) -> Self {
        self.flagged(Flags::TASK_WAKEUP)
    }

    /// NO_FLOW_CONTROL: sends it once with no sequence number, and completes it as soon as it has
    /// left. It may be lost, repeated or reordered. An operation that needs a reply or more than
    /// one frame is sent reliably all the same.
    pub fn no_flow_control(self) -> Self {
        self.flagged(Flags::NO_FLOW_CONTROL)
    }

    /// DEBUG_DISP: both ends log it.
    pub fn debug(self) -> Self {
        self.flagged(Flags::DEBUG_DISP)
    }

    /// Counts it at an EMB level from 0, the default, to 7. See [`Fence`](crate::Fence).
    #[inline]
    pub fn level(mut self, level: u8) -> Self {
        self.command.level = level;
        self.require(level < Command::LEVELS, "an EMB level is from 0 to 7")
    }

    /// The command.
    #[inline]
    pub fn op(&self) -> Op {
        self.command.op
    }

    /// The memory that it acts on.
    pub fn target(&self) -> Handle {
        let Descriptor {
            node,
            task,
            key,
            addr,
            len,
            ..
        } = self.descriptor;
        Handle::new(NodeId(node), TaskId(task), Key(key), addr, len)
    }

    /// Its data, unless that lies in a region.
    #[inline]
    pub fn bytes(&self) -> Option<&[u8]> {
        match &self.payload {
            Payload::Bytes(bytes) => Some(bytes),
            Payload::Word(bytes, len) => bytes.get(..usize::from(*len)),
            Payload::Exported(_) | Payload::Shared(_) => None,
        }
    }

    #[inline]
    pub(crate) fn flagged(mut self, flags: Flags) -> Self {
        self.command.flags |= flags;
        self
    }

    #[inline]
    fn second(mut self, handle: Handle) -> Self {
        self.descriptor.addr2 = handle.addr();
        let same =
            (handle.node().0, handle.task().0) == (self.descriptor.node, self.descriptor.task);
        self.require(
            same,
            "both handles of an operation must be of the same task",
        )
    }

    #[inline]
    fn third(mut self, value: u64) -> Self {
        self.descriptor.addr3 = value;
        self
    }

    #[inline]
    fn owned_by(mut self, slice: Slice) -> Self {
        let same = *self.owner.get_or_insert(slice.owner()) == slice.owner();
        self.require(same, FOREIGN_SLICE)
    }

    #[inline]
    fn require(mut self, holds: bool, flaw: &'static str) -> Self {
        if !holds {
            self.flaw.get_or_insert(flaw);
        }
        self
    }

    /// Whether `sender` can send it.
    #[inline]
    pub(crate) fn check(&self, sender: Owner) -> Result<()> {
        let lacks_data = self.op().sends_data() && self.payload.len() as u64 != self.descriptor.len;
        match self.flaw {
            Some(flaw) => Err(Error::invalid(flaw)),
            None if self.owner.is_some_and(|owner| owner != sender) => {
                Err(Error::invalid(FOREIGN_SLICE))
            }
            None if lacks_data => Err(Error::invalid(
                "the request's data was too long to keep; give it again with PBox::data",
            )),
            None => Ok(()),
        }
    }

    /// A copy for a [`Failure`](crate::Failure) to give back.
    pub(crate) fn kept(&self) -> PBox<'static> {
        let payload = match &self.payload {
            Payload::Bytes(_) | Payload::Shared(_) if self.payload.len() > MAX_RECORD => {
                Payload::Bytes(Cow::Borrowed(&[]))
            }
            Payload::Shared(source) => Payload::Bytes(source.to_vec().into()),
            Payload::Bytes(bytes) => Payload::Bytes(bytes.to_vec().into()),
            Payload::Word(bytes, len) => Payload::Word(*bytes, *len),
            Payload::Exported(slice) => Payload::Exported(*slice),
        };
        PBox {
            command: self.command,
            descriptor: self.descriptor,
            payload,
            fetches: self.fetches,
            owner: self.owner,
            flaw: self.flaw,
        }
    }

    /// The operation that a slot of `owner` describes, given the data that it has in the port.
    pub(crate) fn recovered(
        mut descriptor: Descriptor,
        bytes: Option<Vec<u8>>,
        owner: Owner,
    ) -> PBox<'static> {
        let command = Command::from_word(descriptor.command).unwrap_or(Command::new(Op::Nop));
        let fetches = descriptor.result != 0;
        if descriptor.result & IN_PORT != 0 {
            descriptor.result = 0;
        }
        let payload = match bytes {
            None if command.op.sends_data() => {
                Payload::Exported(Slice::new(owner, descriptor.data, descriptor.len as usize))
            }
            bytes => Payload::Bytes(bytes.unwrap_or_default().into()),
        };
        let names_regions =
            matches!(payload, Payload::Exported(_)) || descriptor.result | descriptor.status != 0;
        PBox {
            command,
            descriptor,
            payload,
            fetches,
            owner: names_regions.then_some(owner),
            flaw: None,
        }
    }
}

const FOREIGN_SLICE: &str =
    "the slice is of another task's region; send it from the task that exported it";

impl fmt::Display for PBox<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (op, target) = (self.op(), self.target());
        if op.has_len() {
            write!(
                f,
                "{op} of {} bytes at {:#x} in ",
                target.size(),
                target.addr()
            )?;
        } else {
            write!(f, "{op} to ")?;
        }
        write!(f, "task {} on node {}", target.task(), target.node())
    }
}

impl fmt::Debug for PBox<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PBox({self})")
    }
}
