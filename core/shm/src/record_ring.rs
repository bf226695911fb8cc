//! A ring of records from one process to another, which the reader uses where they lie.
//!
//! Each record starts on a cache line with a word that says how long it is. The reader polls that
//! word, so a short record costs it no line but the record's own. Neither side trusts the other:
//! nonsense loses or garbles records, and does nothing worse.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::wake::Resting;
use crate::{Block, Source, Span};

const LINE: usize = 64;

/// The reader's position and its flag have a line each, before the records.
const READ_AT: usize = 0;
const RESTING_AT: usize = LINE;
const RECORDS_AT: usize = 2 * LINE;

/// The length word, padded so that a record is aligned to 8 bytes.
const PREFIX: usize = 8;

/// In place of a length: no record yet, and the next is at the start.
const NOTHING: u32 = 0;
const WRAP: u32 = u32::MAX;

#[inline]
fn stride(len: usize) -> usize {
    (PREFIX + len).next_multiple_of(LINE)
}

#[inline]
fn word(memory: &Block, offset: usize) -> &AtomicU32 {
    let word = memory.span().u32_at(offset);
    word.expect("a ring is aligned, and its positions stay inside it")
}

/// The writing end.
#[derive(Debug)]
pub struct RecordWriter {
    memory: Block,
    at: usize,
    /// The reader's position when it was last looked at.
    read: usize,
}

impl RecordWriter {
    /// Takes zeroed memory of whole cache lines, at least four.
    pub fn new(memory: Block) -> Self {
        let (at, read) = (RECORDS_AT, RECORDS_AT);
        Self { memory, at, read }
    }

    /// Has `fill` write a record of `len` bytes, which is not 0, or returns false if there is no room.
    #[inline(always)]
    pub fn push(&mut self, len: usize, fill: impl FnOnce(Span<'_>)) -> bool {
        let Some(start) = self.place(stride(len)).or_else(|| {
            self.read = (word(&self.memory, READ_AT).load(Acquire) as usize).max(RECORDS_AT);
            self.place(stride(len))
        }) else {
            return false;
        };
        let (memory, end) = (&self.memory, start + stride(len));
        fill(memory.span().split(start + PREFIX).1.split(len).0);
        word(memory, end).store(NOTHING, Relaxed);
        word(memory, start).store(len as u32, Release);
        if start != self.at {
            word(memory, self.at).store(WRAP, Release);
        }
        self.at = end;
        true
    }

    /// Where `size` bytes fit, with the word that follows them.
    #[inline]
    fn place(&self, size: usize) -> Option<usize> {
        let end = self.memory.span().len();
        let fits = |start: usize, limit: usize| (start + size < limit.min(end)).then_some(start);
        match self.read > self.at {
            true => fits(self.at, self.read),
            false => fits(self.at, end).or(fits(RECORDS_AT, self.read)),
        }
    }

    /// Whether the reader has stopped polling, and so must be told of what was pushed.
    #[inline]
    pub fn must_ring(&self) -> bool {
        Resting(word(&self.memory, RESTING_AT)).must_ring()
    }
}

/// The reading end.
#[derive(Debug)]
pub struct RecordReader {
    memory: Block,
    at: usize,
}

impl RecordReader {
    /// As [`RecordWriter::new`].
    pub fn new(memory: Block) -> Self {
        let at = RECORDS_AT;
        Self { memory, at }
    }

    /// Whether no record waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        word(&self.memory, self.at).load(Relaxed) == NOTHING
    }

    /// Has `act` read the oldest record, and then frees it. Returns false if there is none, or
    /// what is there cannot be one.
    #[inline(always)]
    pub fn take(&mut self, act: impl FnOnce(Source<'_>)) -> bool {
        let (memory, mut at) = (&self.memory, self.at);
        let mut len = word(memory, at).load(Acquire);
        if len == WRAP {
            // The mark is written after the record that it leads to.
            at = RECORDS_AT;
            len = word(memory, at).load(Relaxed);
        }
        let end = at + stride(len as usize);
        if len == NOTHING || end >= memory.span().len() {
            return false;
        }
        act(memory
            .span()
            .source()
            .split(at + PREFIX)
            .1
            .split(len as usize)
            .0);
        self.at = end;
        word(memory, READ_AT).store(end as u32, Release);
        true
    }

    /// Asks to be told of the next record. The caller must then look once more.
    pub fn rest(&self) {
        Resting(word(&self.memory, RESTING_AT)).begin();
    }
}
