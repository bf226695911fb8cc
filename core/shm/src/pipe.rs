//! A one-way pipe for frames between two lanes of a node.
//!
//! Both positions are shared, so a lane's next holder goes on where the last one stopped. Neither
//! is trusted: nonsense in them loses frames and does nothing worse.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::Span;
use crate::queue::Run;

/// The bytes of frames, with their lengths, that a pipe holds.
pub const CAPACITY: usize = 512 * 1024;

/// The bytes of memory that a pipe takes.
pub const SIZE: usize = HEADER + CAPACITY;

const HEADER: usize = 4096;
const PREFIX: usize = size_of::<u32>();

/// A view of a pipe, for its one writer or its one reader.
#[derive(Clone, Copy, Debug)]
pub struct Pipe<'a> {
    written: &'a AtomicU32,
    read: &'a AtomicU32,
    buffer: Span<'a>,
}

impl<'a> Pipe<'a> {
    /// Views [`SIZE`] aligned bytes as a pipe.
    #[inline]
    pub fn new(memory: Span<'a>) -> Option<Self> {
        Some(Self {
            written: memory.u32_at(0)?,
            read: memory.u32_at(64)?,
            buffer: memory.get(HEADER, CAPACITY)?,
        })
    }

    #[inline]
    fn run(self, position: u32, len: usize) -> Run<'a> {
        Run::in_ring(self.buffer, position as usize % CAPACITY, len)
    }

    /// Appends a frame, or returns false if there is no room for it.
    #[inline]
    pub fn push(self, frame: &[u8]) -> bool {
        let written = self.written.load(Relaxed);
        let used = written.wrapping_sub(self.read.load(Acquire)) as usize;
        if used.saturating_add(stride(frame.len())) > CAPACITY {
            return false;
        }
        let len = (frame.len() as u32).to_ne_bytes();
        self.run(written, PREFIX).write(len[..].into());
        self.run(written.wrapping_add(PREFIX as u32), frame.len())
            .write(frame.into());
        self.written
            .store(written.wrapping_add(stride(frame.len()) as u32), Release);
        true
    }

    /// Moves the oldest frame into `buffer`.
    #[inline]
    pub fn pop(self, buffer: &mut [u8]) -> Option<&[u8]> {
        let (read, written) = (self.read.load(Relaxed), self.written.load(Acquire));
        if read == written {
            return None;
        }
        let mut len = [0; PREFIX];
        self.run(read, PREFIX).read(0, &mut len);
        let (len, used) = (
            u32::from_ne_bytes(len) as usize,
            written.wrapping_sub(read) as usize,
        );
        if len > buffer.len() || stride(len) > used || used > CAPACITY {
            self.read.store(written, Release);
            return None;
        }
        self.run(read.wrapping_add(PREFIX as u32), len)
            .read(0, buffer);
        self.read
            .store(read.wrapping_add(stride(len) as u32), Release);
        Some(&buffer[..len])
    }
}

/// Frames start on cache lines of their own, so the writer and the reader do not share one.
#[inline]
fn stride(len: usize) -> usize {
    (PREFIX + len).next_multiple_of(64)
}
