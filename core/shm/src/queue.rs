//! The ring buffer behind a FIFO or a stream (the guide's `MB_FIFO`).
//!
//! The engine moves `tail` and the reader moves `head`. The header is in the task's memory, so
//! every use starts by checking a private copy of it.

use std::mem::offset_of;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use mbcf_proto::Fault;
use mbcf_proto::layout::{QueueHeader, RecordHeader};
use zerocopy::{FromZeros, IntoBytes};

use crate::{Source, Span};

const STATE: u64 = QueueHeader::CANCELLED | QueueHeader::ENROLL;

/// The bytes that a record with `len` bytes of data takes in a FIFO.
pub const fn record_size(len: usize) -> usize {
    size_of::<RecordHeader>() + len.next_multiple_of(4)
}

/// Makes `header` describe an empty queue in the `size` bytes at logical address `top`, whose
/// two low bits give the queue's state.
pub fn initialise(header: Span<'_>, top: u64, size: u64) -> Result<(), Fault> {
    let words = Words::of(header)?;
    let start = top & !STATE;
    let bottom = start.checked_add(size).ok_or(Fault::BadLength)?;
    words.top.store(0, Release);
    words.bottom.store(bottom, Relaxed);
    words.head.store(start, Relaxed);
    words.tail.store(start, Relaxed);
    words.top.store(top, Release);
    Ok(())
}

#[derive(Clone, Copy, Debug)]
struct Words<'a> {
    top: &'a AtomicU64,
    bottom: &'a AtomicU64,
    head: &'a AtomicU64,
    tail: &'a AtomicU64,
}

impl<'a> Words<'a> {
    #[inline]
    fn of(header: Span<'a>) -> Result<Self, Fault> {
        let word = |offset| header.u64_at(offset).ok_or(Fault::Misaligned);
        Ok(Self {
            top: word(offset_of!(QueueHeader, top))?,
            bottom: word(offset_of!(QueueHeader, bottom))?,
            head: word(offset_of!(QueueHeader, head))?,
            tail: word(offset_of!(QueueHeader, tail))?,
        })
    }
}

/// A queue as it was at one moment.
#[derive(Debug)]
pub struct Queue<'a> {
    words: Words<'a>,
    buffer: Span<'a>,
    /// The header's `top`, with its state bits.
    top: u64,
    head: usize,
    tail: usize,
}

impl<'a> Queue<'a> {
    /// Checks a header. `resolve` finds the buffer from its logical address and length.
    #[inline]
    pub fn open(
        header: Span<'a>,
        resolve: impl FnOnce(u64, u64) -> Option<Span<'a>>,
    ) -> Result<Self, Fault> {
        let words = Words::of(header)?;
        let top = words.top.load(Acquire);
        let start = top & !STATE;
        if start == 0 || top == u64::MAX {
            return Err(Fault::NotInitialised);
        }
        let size = words.bottom.load(Relaxed).wrapping_sub(start);
        let head = words.head.load(Acquire).wrapping_sub(start);
        let tail = words.tail.load(Acquire).wrapping_sub(start);
        if head >= size || tail >= size {
            return Err(Fault::CorruptQueue);
        }
        Ok(Self {
            words,
            buffer: resolve(start, size).ok_or(Fault::CorruptQueue)?,
            top,
            head: head as usize,
            tail: tail as usize,
        })
    }

    /// Whether an eager command has found the queue full.
    pub fn is_cancelled(&self) -> bool {
        self.top & QueueHeader::CANCELLED != 0
    }

    /// Whether senders may ask to be enrolled.
    pub fn enrols(&self) -> bool {
        self.top & QueueHeader::ENROLL != 0
    }

    /// Sets or clears the cancelled state.
    pub fn set_cancelled(&self, cancelled: bool) {
        match (self.is_cancelled(), cancelled) {
            (false, true) => self.words.top.fetch_or(QueueHeader::CANCELLED, AcqRel),
            (true, false) => self.words.top.fetch_and(!QueueHeader::CANCELLED, AcqRel),
            _ => return,
        };
    }

    /// The bytes that are waiting.
    #[inline]
    pub fn used(&self) -> usize {
        self.wrap(self.tail + self.buffer.len() - self.head)
    }

    /// Appends bytes to a stream: all of them or none.
    #[inline]
    pub fn push_bytes(&self, data: Source<'_>) -> Result<(), Fault> {
        self.check_room(data.len())?;
        self.run(self.tail, data.len()).write(data);
        self.publish(data.len());
        Ok(())
    }

    /// Appends a record to a FIFO: all of it or none.
    #[inline]
    pub fn push_record(&self, header: &RecordHeader, data: Source<'_>) -> Result<(), Fault> {
        let (header, size) = (header.as_bytes(), record_size(data.len()));
        self.check_room(size)?;
        self.run(self.tail, header.len()).write(header.into());
        self.run(self.wrap(self.tail + header.len()), data.len())
            .write(data);
        self.publish(size);
        Ok(())
    }

    /// The oldest bytes of a stream, `limit` at most, where they lie.
    #[inline]
    pub fn peek_bytes(&self, limit: usize) -> Run<'a> {
        self.run(self.head, self.used().min(limit))
    }

    /// The oldest record of a FIFO, with its data where it lies.
    #[inline]
    pub fn peek_record(&self) -> Result<(RecordHeader, Run<'a>), Fault> {
        if self.used() == 0 {
            return Err(Fault::Empty);
        }
        let mut header = RecordHeader::new_zeroed();
        self.peek_bytes(record_size(0))
            .read(0, header.as_mut_bytes());
        let len = header.len as usize;
        if len > self.used() || record_size(len) > self.used() {
            return Err(Fault::CorruptQueue);
        }
        Ok((header, self.run(self.wrap(self.head + record_size(0)), len)))
    }

    /// Frees the oldest `len` bytes. Returns false, and frees nothing, if another reader has
    /// moved `head` since the queue was opened.
    #[inline]
    pub fn consume(&self, len: usize) -> bool {
        let from = self.address(self.head);
        let to = self.address(self.wrap(self.head + len.min(self.used())));
        self.words
            .head
            .compare_exchange(from, to, AcqRel, Relaxed)
            .is_ok()
    }

    /// One byte stays free, so that a full queue differs from an empty one.
    #[inline]
    fn check_room(&self, size: usize) -> Result<(), Fault> {
        if size >= self.buffer.len() {
            Err(Fault::TooLarge)
        } else if size >= self.buffer.len() - self.used() {
            Err(Fault::Full)
        } else {
            Ok(())
        }
    }

    #[inline]
    fn publish(&self, size: usize) {
        let tail = self.address(self.wrap(self.tail + size));
        self.words.tail.store(tail, Release);
    }

    #[inline]
    fn address(&self, offset: usize) -> u64 {
        (self.top & !STATE).wrapping_add(offset as u64)
    }

    /// Folds an offset of less than twice the size into the buffer.
    #[inline]
    fn wrap(&self, offset: usize) -> usize {
        offset.checked_sub(self.buffer.len()).unwrap_or(offset)
    }

    #[inline]
    fn run(&self, offset: usize, len: usize) -> Run<'a> {
        Run::in_ring(self.buffer, offset, len)
    }
}

/// Consecutive bytes of a ring buffer, which may wrap around its end.
#[derive(Clone, Copy, Debug)]
pub struct Run<'a> {
    first: Span<'a>,
    second: Span<'a>,
}

impl<'a> Run<'a> {
    /// The `len` bytes from `offset`, or as many as the buffer holds.
    #[inline]
    pub(crate) fn in_ring(buffer: Span<'a>, offset: usize, len: usize) -> Self {
        let (before, after) = buffer.split(offset);
        let first = after.split(len).0;
        let second = before.split(len - first.len()).0;
        Self { first, second }
    }

    /// The length in bytes.
    #[inline]
    pub fn len(self) -> usize {
        self.first.len() + self.second.len()
    }

    /// Whether the length is zero.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The bytes before the wrap and those after it.
    pub fn pieces(self) -> [Span<'a>; 2] {
        [self.first, self.second]
    }

    /// Copies from `offset` on into `into`, and returns how many bytes that was.
    #[inline]
    pub fn read(self, offset: usize, into: &mut [u8]) -> usize {
        let first = self.first.split(offset).1;
        let second = self.second.split(offset.saturating_sub(self.first.len())).1;
        first.source().read(into);
        if let Some(rest) = into.get_mut(first.len()..).filter(|_| !second.is_empty()) {
            second.source().read(rest);
        }
        into.len().min(first.len() + second.len())
    }

    #[inline]
    pub(crate) fn write(self, from: Source<'_>) {
        self.first.write(from);
        if !self.second.is_empty() {
            self.second.write(from.split(self.first.len()).1);
        }
    }
}
