//! The operations, and the fixed facts about each.

use std::fmt;

/// Which pair of EMB counters an operation moves, and which reply bits its answer carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// Sends data and gets none back.
    Write = 1,
    /// Fetches data.
    Read = 2,
    /// Changes a value and fetches the old one.
    Atomic = 3,
}

bitflags::bitflags! {
    /// The parts of a request's payload. The status address goes between `XDATA` and `CTX`.
    #[derive(Clone, Copy)]
    pub(crate) struct Fields: u8 {
        const ADDR = 1;
        const LEN = 1 << 1;
        const XADDR = 1 << 2;
        const XDATA = 1 << 3;
        const CTX = 1 << 4;
        const ALIGN = 1 << 5;
        const DATA = 1 << 6;
    }
}

// The guide's payload types.
const TYPE_0: Fields = Fields::empty();
const TYPE_1: Fields = Fields::LEN.union(Fields::DATA);
const TYPE_2N: Fields = Fields::ADDR.union(Fields::LEN);
const TYPE_2: Fields = TYPE_2N.union(Fields::DATA);
const TYPE_2B: Fields = TYPE_2.union(Fields::ALIGN);
const TYPE_2C: Fields = TYPE_2.union(Fields::CTX);
const TYPE_2BC: Fields = TYPE_2B.union(Fields::CTX);
const TYPE_3N: Fields = TYPE_2N.union(Fields::XADDR);
const TYPE_3: Fields = TYPE_3N.union(Fields::DATA);
const TYPE_4: Fields = TYPE_3.union(Fields::XDATA);

/// The fields that take 64 bits in a wide command.
const ADDRESSES: Fields = TYPE_3N.union(Fields::XDATA);

#[derive(Clone, Copy)]
struct Facts {
    op: Option<Op>,
    class: Class,
    fields: Fields,
    addresses: u8,
}

macro_rules! operations {
    ($($(#[$doc:meta])* $op:ident = $code:literal, $name:literal, $class:ident, $fields:ident;)*) => {
        /// What a command does. The discriminant is the guide's code without the STAT bit.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Op {
            $($(#[$doc])* $op = $code,)*
        }

        impl Op {
            /// Every operation.
            pub const ALL: &[Self] = &[$(Self::$op),*];

            /// The guide's name, without `MBCF_`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$op => $name,)*
                }
            }
        }

        /// By code. A `match` here becomes a jump table, and these are asked many times an operation.
        const FACTS: [Facts; 256] = {
            let mut facts = [Facts { op: None, class: Class::Write, fields: TYPE_0, addresses: 0 }; 256];
            $(facts[$code] = Facts {
                op: Some(Op::$op),
                class: Class::$class,
                fields: $fields,
                addresses: $fields.intersection(ADDRESSES).bits().count_ones() as u8,
            };)*
            facts
        };
    };
}

operations! {
    /// Checks the task and its key, and does nothing else.
    Nop = 0x01, "NOP", Write, TYPE_0;
    /// Tells the target that the sender has finished with it.
    Close = 0x02, "CLOSE", Write, TYPE_0;
    /// Writes bytes, then has the region's handler run. Not in the guide.
    WriteNotify = 0x03, "WRITE_N", Write, TYPE_2;
    /// A write whose data is aligned in the frame.
    BlkWrite = 0x04, "BLKWRITE", Write, TYPE_2B;
    /// Writes bytes.
    Write = 0x05, "WRITE", Write, TYPE_2;
    /// Reads bytes.
    Read = 0x06, "READ", Read, TYPE_3N;
    /// Writes bytes, then a 32-bit flag.
    WriteFlag = 0x07, "WRITE_F", Write, TYPE_4;
    /// Appends a record to a FIFO.
    Fifo = 0x08, "FIFO", Write, TYPE_2;
    /// Stores data and has the target run a handler.
    Signal = 0x09, "SIGNAL", Write, TYPE_3;
    /// Writes bytes and returns the old ones.
    Swap = 0x0a, "SWAP", Atomic, TYPE_3;
    /// Swaps a word if it is zero, and returns the old value.
    CmpSwap = 0x0b, "CMP_SWAP", Atomic, TYPE_3;
    /// Adds to a word or a vector of words, and returns the old value.
    FetchAdd = 0x0c, "FETCH_ADD", Atomic, TYPE_3;
    /// Merges pixels of 32-bit depth and 32-bit colour.
    ZbufPack24 = 0x0d, "ZBUF_PACK24", Write, TYPE_3;
    /// Merges pixels of 24-bit depth and 8-bit colour.
    ZbufPack = 0x0e, "ZBUF_PACK", Write, TYPE_3;
    /// Resumes delivery to a task.
    UserResume = 0x41, "USER_RESUME", Write, TYPE_2N;
    /// Stops delivery to a task.
    UserStop = 0x42, "USER_STOP", Write, TYPE_2N;
    /// Has a code in the guide and no meaning; always refused.
    Update = 0x43, "UPDATE", Write, TYPE_2;
    /// Has a code in the guide and no meaning; always refused.
    Invalidate = 0x44, "INVALIDATE", Write, TYPE_2N;
    /// Has the target's engine send bytes on, as an [`Order`](crate::Order) says. Not in the guide.
    Copy = 0x45, "COPY", Write, TYPE_2;
    /// Takes bytes out of a stream.
    StreamRead = 0x46, "STREAM_READ", Read, TYPE_2N;
    /// Appends bytes to a stream.
    Stream = 0x47, "STREAM", Write, TYPE_2;
    /// Appends a record, and cancels the FIFO if it is full.
    FifoEager = 0x48, "FIFOe_NORMAL", Write, TYPE_2;
    /// Appends a record, and reopens a cancelled FIFO.
    FifoRetry = 0x49, "FIFOe_RETRY", Write, TYPE_2;
    /// Appends bytes, and cancels the stream if it is full.
    StreamEager = 0x4a, "STREAMe_NORMAL", Write, TYPE_2;
    /// Appends bytes, and reopens a cancelled stream.
    StreamRetry = 0x4b, "STREAMe_RETRY", Write, TYPE_2;
    /// Swaps a word if it holds a given value, and returns the old value. Not in the guide.
    CmpSwapAny = 0x4c, "CMP_SWAP_ANY", Atomic, TYPE_4;
    /// Writes bytes, then adds to a 64-bit counter. Not in the guide.
    WriteAdd = 0x4d, "WRITE_ADD", Write, TYPE_4;
    /// A WRITE or WRITE_ADD for which its sender does not answer. Not in the guide.
    Relay = 0x4e, "RELAY", Write, TYPE_4;
    /// Combines bytes with the target's by a [`Logic`] operation.
    Logical = 0x4f, "LOGICALop", Write, TYPE_3;
    /// Appends to a task's queue. A kernel command.
    TaskQueue = 0x81, "WTASKQ", Write, TYPE_1;
    /// Tells the target that a task has ended. A kernel command.
    TaskEnd = 0x82, "TASK_END", Write, TYPE_0;
    /// Writes part of a task's image. It passes USER_STOP, and needs no privilege.
    Migration = 0x83, "MIGRATION", Write, TYPE_2;
    /// An aligned write into another task. A kernel command.
    BlkWriteCtx = 0x84, "BLKWRITE_CTX", Write, TYPE_2BC;
    /// A write into another task. A kernel command.
    WriteCtx = 0x85, "WRITE_CTX", Write, TYPE_2C;
    /// CMP_SWAP as a kernel command.
    KernelCmpSwap = 0x8b, "K_CMP_SWAP", Atomic, TYPE_3;
    /// Resumes delivery to a task. A kernel command.
    KernelResume = 0xc1, "KERNEL_RESUME", Write, TYPE_2N;
    /// Stops delivery to a task. A kernel command.
    KernelStop = 0xc2, "KERNEL_STOP", Write, TYPE_2N;
}

impl Op {
    #[inline]
    pub(crate) fn from_code(code: u32) -> Option<Self> {
        FACTS.get(code as usize)?.op
    }

    /// The class that fences count it in.
    #[inline]
    pub fn class(self) -> Class {
        FACTS[self as usize].class
    }

    #[inline]
    pub(crate) fn fields(self) -> Fields {
        FACTS[self as usize].fields
    }

    /// How many of its fields widen with the addresses.
    #[inline]
    pub(crate) fn addresses(self) -> usize {
        FACTS[self as usize].addresses.into()
    }

    /// Whether the request carries `len` bytes of data.
    #[doc(hidden)]
    #[inline]
    pub fn sends_data(self) -> bool {
        self.fields().contains(Fields::DATA)
    }

    /// Whether the request has a `len` field.
    #[doc(hidden)]
    #[inline]
    pub fn has_len(self) -> bool {
        self.fields().contains(Fields::LEN)
    }

    /// Whether the request has a `dst_ctx` field.
    #[doc(hidden)]
    #[inline]
    pub fn has_context(self) -> bool {
        self.fields().contains(Fields::CTX)
    }

    /// Whether only daemons and privileged tasks may send it. MIGRATION has a kernel command's
    /// code, but here it is the task that moves itself.
    #[inline]
    pub fn is_kernel(self) -> bool {
        self as u32 & 0x80 != 0 && self != Self::Migration
    }

    /// Whether it appends a record to a FIFO.
    #[doc(hidden)]
    #[inline]
    pub fn is_fifo(self) -> bool {
        matches!(self, Self::Fifo | Self::FifoEager | Self::FifoRetry)
    }

    /// Whether it appends bytes to a stream.
    #[doc(hidden)]
    #[inline]
    pub fn is_stream(self) -> bool {
        matches!(self, Self::Stream | Self::StreamEager | Self::StreamRetry)
    }

    /// Whether its data lands whole or not at all, however many frames carry it.
    #[doc(hidden)]
    #[inline]
    pub fn is_record(self) -> bool {
        self.is_fifo() || self.is_stream() || matches!(self, Self::Signal | Self::TaskQueue)
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The opcodes of LOGICALop (the guide's table 21).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Logic {
    /// Changes nothing, and so only checks the address.
    Nop = 0,
    /// `target & data`
    And = 1,
    /// `target | data`
    Or = 2,
    /// `target ^ data`
    Xor = 3,
    /// `!target`; the data is ignored.
    Not = 4,
    /// `!(target & data)`
    Nand = 5,
    /// `!(target | data)`
    Nor = 6,
    /// `!(target ^ data)`
    Xnor = 7,
}

impl Logic {
    /// The operation with this opcode.
    #[doc(hidden)]
    pub fn from_code(code: u64) -> Option<Self> {
        use Logic::{And, Nand, Nop, Nor, Not, Or, Xnor, Xor};
        let index = usize::try_from(code).ok()?;
        [Nop, And, Or, Xor, Not, Nand, Nor, Xnor]
            .get(index)
            .copied()
    }
}
