//! How an operation ends.

use crate::Op;
use crate::reasons::reasons;

/// A positive STAT value, or the reason for a failure.
pub type Status = Result<u32, Fault>;

/// What a failed operation did to the target's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Effect {
    /// Nothing.
    None,
    /// Its first bytes may have landed. Its flag or counter was not touched.
    Partial,
    /// It may have taken effect wholly, partly or not at all.
    Unknown,
}

reasons! {
    /// Why an operation failed. The discriminant is its code on the wire.
    pub enum Fault;
    /// What the operation did before it failed.
    pub fn effect(self) -> Effect;

    Throttled = -31, Effect::None, "too many wrong keys have been tried on the target task, so this one was not looked at; get a fresh handle, and try again in a few seconds";
    NoSuchTask = -32, Effect::None, "the target task does not exist; get a fresh handle from a live task";
    WrongKey = -33, Effect::None, "the key is not the target task's; get a fresh handle from that task";
    OutOfRange = -34, Effect::None, "the address range is not inside one exported region; check the offset and length, and that the region is not revoked";
    NoRights = -35, Effect::None, "the region's rights forbid this operation; export it with the right that is needed";
    Misaligned = -36, Effect::None, "the address is misaligned; align words to their size, queues to 16 bytes and signals to 32";
    BadLength = -37, Effect::None, "the length does not suit this operation; atomics take 1, 2, 4 or 8 bytes, vectors and pixels whole words, and records at most 64 KiB";
    BadOpcode = -38, Effect::None, "the logical opcode is unknown; use one from 0 to 7";
    Full = -39, Effect::None, "the queue is full; try again when its reader has made room";
    Cancelled = -40, Effect::None, "the queue is cancelled after an overflow; reopen it with the RETRY command";
    Empty = -41, Effect::None, "the stream is empty; try again when it has been written to";
    NotInitialised = -42, Effect::None, "no queue is initialised at that address; create it before sending to it";
    CorruptQueue = -43, Effect::None, "the queue's header is corrupt, or names a buffer that peers may not use; its owner must initialise it again";
    TooLarge = -44, Effect::None, "the data could never fit in the target's buffer; send less or enlarge the buffer";
    BadSignal = -45, Effect::None, "the signal is suspended, its type is invalid or the handler is not registered; check how the target set it up";
    SignalBusy = -46, Effect::None, "the signal's handler is still running; try again when it has returned";
    SignalQueueFull = -47, Effect::None, "the target has too many signals waiting; try again when it has handled some";
    Stopped = -48, Effect::None, "delivery to the target task is stopped; resume it first";
    Unsupported = -49, Effect::None, "the command is not supported; use one that the protocol page lists as served";
    Privileged = -50, Effect::None, "only daemons and privileged tasks may send kernel commands; use the user form";
    Overloaded = -51, Effect::None, "the target has no room for more replies to this sender, for more copies, or for reassembly; try again later, or raise its daemon's max-reassembly";
    Interrupted = -52, Effect::Partial, "the memory was withdrawn while the operation was under way, so only its first part landed; repeat it on a live region";
    BadLocalAddress = -53, Effect::None, "the data, result or status address is not in this task's exported memory; check the offset and length";
    Unreachable = -54, Effect::None, "the node does not answer, and nothing was sent; check that its daemon runs on the same network and cluster";
    PeerLost = -55, Effect::Unknown, "the peer stopped answering, so the outcome is unknown; check its daemon and the link";
    PeerReset = -56, Effect::Unknown, "the peer ended, restarted or dropped the connection, so the outcome is unknown; get a fresh handle and check its state";
    DaemonGone = -57, Effect::Unknown, "this node's daemon has gone, so the outcome is unknown; start mbcfd and attach again";
    BadReply = -58, Effect::Unknown, "the peer's reply did not match the request, so the outcome is unknown; check that both ends run the same version";
    ResultLost = -59, Effect::Unknown, "the memory for the result was withdrawn before the reply came; keep it exported until the operation completes";
    AfterLoss = -70, Effect::None, "an earlier operation to this task was lost, so this one was not sent; fence to learn which, then send both again";
    TooManyPeers = -71, Effect::None, "this node has too many peers, or this user has called too many that have not answered; check the addresses, or raise the daemon's max-peers";
}

impl Fault {
    /// Whether the operation went down with its channel or got none, rather than being refused.
    pub fn is_loss(self) -> bool {
        use Fault::{BadReply, PeerLost, PeerReset, TooManyPeers, Unreachable};
        matches!(
            self,
            PeerLost | PeerReset | Unreachable | BadReply | TooManyPeers
        )
    }

    /// A status as one number: positive for success, a fault's code otherwise.
    #[doc(hidden)]
    #[inline]
    pub fn encode(status: Status) -> i32 {
        match status {
            Ok(value) => value.clamp(1, i32::MAX as u32) as i32,
            Err(fault) => fault as i32,
        }
    }

    /// The inverse of [`Fault::encode`]. A code we do not know is a [`Fault::BadReply`].
    #[doc(hidden)]
    #[inline]
    pub fn decode(code: i32) -> Status {
        if code > 0 {
            return Ok(code as u32);
        }
        let known = Self::ALL.iter().find(|fault| **fault as i32 == code);
        Err(*known.unwrap_or(&Self::BadReply))
    }

    /// What the sender's status word receives: the guide's value where it gives one for this
    /// operation and cause, and the fault's own code where it does not.
    #[doc(hidden)]
    pub fn status_word(self, op: Op) -> i32 {
        use Fault::*;
        let queues = op.is_record() || op == Op::StreamRead;
        let compares = matches!(op, Op::CmpSwap | Op::KernelCmpSwap | Op::CmpSwapAny);
        let controls = matches!(op, Op::UserStop | Op::UserResume);
        match self {
            OutOfRange | NoRights if op.is_write() => -1,
            OutOfRange | NoRights if op == Op::Logical => -2,
            BadLength if compares => -1,
            BadLength if op == Op::StreamRead || op.is_stream() => -2,
            BadOpcode | Full | Empty | SignalBusy | SignalQueueFull => -1,
            Misaligned if queues => -2,
            NoSuchTask if queues || compares || controls => -2,
            NotInitialised | BadSignal => -2,
            Cancelled => -3,
            Privileged => -13,
            _ => self as i32,
        }
    }
}

impl Op {
    /// Whether it is one of the plain writes.
    #[doc(hidden)]
    #[inline]
    pub fn is_write(self) -> bool {
        use Op::{BlkWrite, BlkWriteCtx, Write, WriteAdd, WriteCtx, WriteFlag};
        matches!(
            self,
            Write | BlkWrite | WriteFlag | WriteAdd | WriteCtx | BlkWriteCtx
        ) || matches!(self, Self::WriteNotify | Self::Relay | Self::Migration)
    }

    /// The STAT value of an ordinary success on `len` bytes. It is never 0, so that a sender
    /// who spins on a zeroed status word sees it change.
    #[doc(hidden)]
    #[inline]
    pub fn success(self, len: u64) -> u32 {
        let counts = self.is_write() || self.is_fifo() || self.is_stream() || self == Op::Logical;
        if counts {
            len.clamp(1, i32::MAX as u64) as u32
        } else {
            1
        }
    }
}
