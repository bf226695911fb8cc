//! A constructor for each command.

use mbcf_proto::{Logic, MAX_RECORD, Op};

use super::{Data, PBox, Word};
use crate::{Handle, Slice};

impl<'a> PBox<'a> {
    /// NOP: checks that the task exists and that the key is right.
    pub fn nop(task: Handle) -> Self {
        Self::bare(Op::Nop, task, 0)
    }

    /// WRITE.
    #[inline]
    pub fn write(to: Handle, data: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::Write, to, data)
    }

    /// BLKWRITE: a write whose data is aligned in the frame.
    pub fn block_write(to: Handle, data: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::BlkWrite, to, data)
    }

    /// WRITE_F: writes the data, then stores `value` in the 32-bit word at `flag`.
    #[inline]
    pub fn write_flag(to: Handle, data: impl Into<Data<'a>>, flag: Handle, value: u32) -> Self {
        Self::carrying(Op::WriteFlag, to, data)
            .second(flag)
            .third(value.into())
    }

    /// WRITE_ADD: writes the data, then adds `amount` to the 64-bit word at `counter`.
    #[inline]
    pub fn write_add(to: Handle, data: impl Into<Data<'a>>, counter: Handle, amount: u64) -> Self {
        Self::carrying(Op::WriteAdd, to, data)
            .second(counter)
            .third(amount)
    }

    /// WRITE_N: writes the data, then has the region's [handler](crate::Region::on_notify) run.
    /// It is refused if there is none.
    pub fn write_notify(to: Handle, data: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::WriteNotify, to, data)
    }

    /// READ, into the [`Reply`](crate::Reply).
    #[inline]
    pub fn read(from: Handle, len: usize) -> Self {
        Self::bare(Op::Read, from, len)
    }

    /// READ, straight into a region.
    #[inline]
    pub fn read_into(from: Handle, into: Slice) -> Self {
        Self::read(from, into.len()).result_into(into)
    }

    /// SWAP: writes the data and returns the old bytes. Atomic for 1, 2, 4 or 8 of them.
    #[inline]
    pub fn swap(at: Handle, data: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::Swap, at, data)
    }

    /// CMP_SWAP: stores `new` if the word is zero, and returns the old value.
    #[inline]
    pub fn swap_if_zero(at: Handle, new: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::CmpSwap, at, new)
    }

    /// CMP_SWAP_ANY: stores `new` if the word is `expected`, and returns the old value.
    #[inline]
    pub fn compare_swap<W: Word>(at: Handle, expected: W, new: W) -> Self {
        Self::carrying(Op::CmpSwapAny, at, new.into()).third(expected.widen())
    }

    /// FETCH_ADD: adds to a [`Word`], or more than 8 bytes to a vector of 32-bit words, and
    /// returns the old value.
    #[inline]
    pub fn fetch_add(at: Handle, amount: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::FetchAdd, at, amount)
    }

    /// FETCH_ADD without the old value, so with no reply.
    #[inline]
    pub fn add(at: Handle, amount: impl Into<Data<'a>>) -> Self {
        Self {
            fetches: false,
            ..Self::fetch_add(at, amount)
        }
    }

    /// LOGICALop: combines the data with the target's bytes. Atomic for one aligned word.
    pub fn logical(at: Handle, logic: Logic, data: impl Into<Data<'a>>) -> Self {
        let mut pbox = Self::carrying(Op::Logical, at, data);
        pbox.descriptor.addr2 = logic as u64;
        pbox
    }

    /// ZBUF_PACK24: merges pairs of a 32-bit depth and a 32-bit colour into two buffers of
    /// 32 bits a pixel. A depth greater or equal wins. The status is 2 if any pixel lost.
    pub fn zbuf_pack24(colours: Handle, depths: Handle, pixels: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::ZbufPack24, colours, pixels).second(depths)
    }

    /// ZBUF_PACK: the same for words of 24-bit depth and, on top, 8-bit colour. The colour
    /// buffer holds a byte a pixel.
    pub fn zbuf_pack(colours: Handle, depths: Handle, pixels: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::ZbufPack, colours, pixels).second(depths)
    }

    /// FIFO: appends a record, or fails if the FIFO is full.
    #[inline]
    pub fn fifo(to: Handle, record: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::Fifo, to, record)
    }

    /// FIFOe_NORMAL: as FIFO, but once one finds it full, all fail until a RETRY succeeds.
    pub fn fifo_eager(to: Handle, record: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::FifoEager, to, record)
    }

    /// FIFOe_RETRY: appends a record and reopens a cancelled FIFO.
    pub fn fifo_retry(to: Handle, record: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::FifoRetry, to, record)
    }

    /// STREAM: appends all the bytes, or fails if they do not fit.
    pub fn stream(to: Handle, bytes: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::Stream, to, bytes)
    }

    /// STREAMe_NORMAL: as [`PBox::fifo_eager`], for a stream.
    pub fn stream_eager(to: Handle, bytes: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::StreamEager, to, bytes)
    }

    /// STREAMe_RETRY: as [`PBox::fifo_retry`], for a stream.
    pub fn stream_retry(to: Handle, bytes: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::StreamRetry, to, bytes)
    }

    /// STREAM_READ: takes up to `len` bytes, and 64 KiB at most. The status is their count.
    pub fn stream_read(from: Handle, len: usize) -> Self {
        Self::bare(Op::StreamRead, from, len.min(MAX_RECORD)).stat()
    }

    /// SIGNAL. The first four bytes of the data are the handler's argument.
    pub fn signal(to: Handle, data: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::Signal, to, data)
    }

    /// SIGNAL, to a signal whose sender chooses among the target's registered handlers.
    pub fn signal_handler(to: Handle, handler: u32, data: &[u8]) -> Self {
        Self::signal(to, [&handler.to_le_bytes(), data].concat())
    }
}
