//! Structures in shared memory, in the host's byte order.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

bitflags::bitflags! {
    /// What peers may do to a region.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Rights: u32 {
        /// READ, and with `WRITE`, STREAM_READ.
        const READ = 1;
        /// The writes, LOGICALop, ZBUF, and delivery to FIFOs, streams and signals.
        const WRITE = 1 << 1;
        /// SWAP, CMP_SWAP, FETCH_ADD and the counter of WRITE_ADD.
        const ATOMIC = 1 << 2;
    }
}

/// Marks a local address as an offset in the task's port rather than a logical address.
/// Regions lie below it, so no peer can reach the port.
pub const IN_PORT: u64 = 1 << 63;

/// An operation as a task hands it to its engine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Descriptor {
    /// The command word.
    pub command: u32,
    /// The target's node.
    pub node: u32,
    /// The target task.
    pub task: u32,
    /// Its key.
    pub key: u32,
    /// The address in the target.
    pub addr: u64,
    /// The length of the whole operation.
    pub len: u64,
    /// The guide's `addr2`, unless that is where the result goes.
    pub addr2: u64,
    /// The guide's `addr3`, or for a CTX write its `dst_ctx`.
    pub addr3: u64,
    /// The local address of the data to send.
    pub data: u64,
    /// The local address for the data that comes back, or 0.
    pub result: u64,
    /// The local address of the status word, or 0.
    pub status: u64,
    /// With a `track`: where this piece starts in the operation.
    pub offset: u64,
    /// With a `track`: the length of this piece.
    pub size: u32,
    /// Non-zero if the task hands the operation over in pieces, because its data passes
    /// through the port. `data` and `result` then describe only this piece.
    pub track: u32,
}

/// The guide's `MB_FIFO`, with 64-bit logical addresses. A stream has the same header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct QueueHeader {
    /// The start of the buffer, with the state in its two low bits. 0 or all ones: not in use.
    pub top: u64,
    /// The end of the buffer.
    pub bottom: u64,
    /// Where the reader goes on.
    pub head: u64,
    /// Where the writer goes on.
    pub tail: u64,
}

impl QueueHeader {
    /// The alignment of its address.
    pub const ALIGN: u64 = 16;
    /// In `top`: an eager command found the queue full.
    pub const CANCELLED: u64 = 1;
    /// In `top`: senders may ask to be enrolled.
    pub const ENROLL: u64 = 2;
}

/// What precedes the data of a FIFO record or of a signal's buffer.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct RecordHeader {
    /// [`RecordHeader::STRANGER`] or [`RecordHeader::ENROLL`]. The reader's library owns the
    /// logical task table, so it is the one to turn this into a logical task number.
    pub ltask: i32,
    /// The sender's node.
    pub node: u32,
    /// The sending task.
    pub task: u32,
    /// The bytes of data.
    pub len: u32,
}

impl RecordHeader {
    /// The sender did not ask to be enrolled, or may not.
    pub const STRANGER: i32 = -1;
    /// The sender is to be entered in the logical task table.
    pub const ENROLL: i32 = -2;
    /// In a task queue: the record is a CLOSE.
    pub const CLOSED: i32 = -3;
    /// In a task queue: the record is a TASK_END.
    pub const ENDED: i32 = -4;
}

/// The guide's `MB_SIGNAL`, with two fields of ours at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SignalHeader {
    /// The guide's `type`: an invoke type, a data type and the enrol bit from [`signal`].
    pub kind: u32,
    /// The guide's `freq`: a condition from [`signal`].
    pub condition: u32,
    /// Names the destination-specified program. The engine only passes it on.
    pub dsp: u64,
    /// Names the user-level scheduler. The engine only passes it on.
    pub uls: u64,
    /// The logical address of the FIFO or buffer for the data.
    pub address: u64,
    /// How many signals have been accepted.
    pub count: u32,
    /// The node of the last sender.
    pub last_node: u32,
    /// The last sending task.
    pub last_task: u32,
    /// Signals accepted since the handler was last at rest. Unused under `EVERY_TIME_NONBLK`.
    pub unhandled: u32,
    /// The size of the buffer at `address`, or 0 for "to the end of its region".
    pub size: u64,
}

impl SignalHeader {
    /// The alignment of its address.
    pub const ALIGN: u64 = 32;
}

/// The values of [`SignalHeader::kind`] and [`SignalHeader::condition`]. The guide names them
/// and gives no numbers.
pub mod signal {
    /// The bits of the invoke type.
    pub const INVOKE_TYPE_MASK: u32 = 0x0f;
    /// Suspended: every signal is refused.
    pub const NONE: u32 = 0;
    /// Stores the data and runs nothing.
    pub const POLLING: u32 = 1;
    /// Runs the scheduler.
    pub const ULS_INVOKE: u32 = 2;
    /// Runs the scheduler, which decides whether to run the program.
    pub const DSP_BY_ULS: u32 = 3;
    /// Runs the program.
    pub const DSP_INVOKE: u32 = 4;
    /// Runs the registered handler that the first word of the data names.
    pub const SSP_INVOKE: u32 = 5;
    /// As `SSP_INVOKE`, storing the bare data at the sender's offset.
    pub const MEMW_SSP: u32 = 6;
    /// Only in an [`Invocation`](super::Invocation), so that no header can imitate it: a WRITE_N of
    /// `handler` bytes has landed at `data`, in the region that starts at `signal`.
    pub const WRITTEN: u32 = 0x0f;

    /// The bits of the data type.
    pub const DATAOP_TYPE_MASK: u32 = 0xf0;
    /// Stores nothing.
    pub const NONW: u32 = 0x00;
    /// Appends a record to a FIFO.
    pub const QUEW: u32 = 0x10;
    /// Overwrites a buffer with a record.
    pub const MEMW: u32 = 0x20;
    /// Writes a record at the sender's offset in a buffer.
    pub const MEMW_OFFSET: u32 = 0x30;

    /// Senders may ask to be enrolled.
    pub const ENROLL_ON_DEMAND: u32 = 0x100;

    /// Refuses a signal while the handler of an earlier one has not returned.
    pub const EVERY_TIME_BLK: u32 = 0;
    /// The same as `EVERY_TIME_BLK`.
    pub const FIRST_ONLY_BLK: u32 = 1;
    /// Runs the handler once for every signal.
    pub const EVERY_TIME_NONBLK: u32 = 2;
    /// While the handler runs, stores the data and only notes that more has come.
    pub const FIRST_ONLY_NONBLK: u32 = 3;

    /// Whether the guide allows this type under this condition.
    pub fn is_valid(kind: u32, condition: u32) -> bool {
        let (invoke, data) = (kind & INVOKE_TYPE_MASK, kind & DATAOP_TYPE_MASK);
        let known = kind & !(INVOKE_TYPE_MASK | DATAOP_TYPE_MASK | ENROLL_ON_DEMAND) == 0
            && invoke <= MEMW_SSP
            && data <= MEMW_OFFSET
            && condition <= FIRST_ONLY_NONBLK;
        // A polled signal that stored nothing could not be noticed, and a scheduler takes no offset.
        known
            && !matches!(
                (invoke, data),
                (POLLING, NONW) | (ULS_INVOKE | DSP_BY_ULS, MEMW_OFFSET)
            )
    }
}

/// A handler call that an engine queues for its task.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Invocation {
    /// The guide's `sigp`: the logical address of the signal.
    pub signal: u64,
    /// The guide's `dataopp`: the logical address of the FIFO or of the stored data.
    pub data: u64,
    /// The signal's `dsp` or `uls`, or the handler number that the sender gave.
    pub handler: u64,
    /// The guide's `arg0`.
    pub arg: u32,
    /// The signal's `kind` when it arrived, with the enrol bit only if the sender asked.
    pub kind: u32,
    /// The signal's `condition` when it arrived.
    pub condition: u32,
    /// The bytes of data that were stored.
    pub len: u32,
    /// The sender's node.
    pub node: u32,
    /// The sending task.
    pub task: u32,
}

/// The alignment of a region's logical address.
pub const REGION_ALIGN: u64 = 4096;
