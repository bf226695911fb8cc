//! A ring of 48-bit values with one producer and one consumer.
//!
//! Each entry carries the lap in which it was written, so neither side's position is shared:
//! there is no index for the other side to falsify, and a poll reads one cache line. The producer
//! cannot tell that the ring is full, so its user must bound what is outstanding.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use mbcf_proto::Serial;

use crate::Span;

const VALUE_BITS: u32 = 48;

/// One side's place in a ring of `N` entries that starts at byte `AT` of its memory.
#[derive(Debug, Default)]
pub(crate) struct Cursor<const AT: usize, const N: usize> {
    position: usize,
}

impl<const AT: usize, const N: usize> Cursor<AT, N> {
    /// The entry `ahead` places on, and the stamp it has when it is current.
    #[inline]
    fn entry<'m>(&self, memory: Span<'m>, ahead: usize) -> (&'m AtomicU64, u64) {
        let position = self.position.wrapping_add(ahead);
        let entry = memory.u64_at(AT + position % N * 8);
        let lap = (position / N + 1) as u16;
        (entry.expect("the ring lies inside its memory"), lap.into())
    }

    /// How many values have passed this side.
    #[inline]
    pub fn count(&self) -> Serial {
        Serial(self.position as u32)
    }

    /// Appends `values`. The first is stored last, so the consumer finds all or none.
    #[inline]
    pub fn push<I>(&mut self, memory: Span<'_>, values: I)
    where
        I: DoubleEndedIterator<Item = u64> + ExactSizeIterator,
    {
        let count = values.len();
        for (ahead, value) in values.enumerate().rev() {
            let (entry, lap) = self.entry(memory, ahead);
            entry.store(lap << VALUE_BITS | value, Release);
        }
        self.position = self.position.wrapping_add(count);
    }

    #[inline]
    pub fn peek(&self, memory: Span<'_>) -> Option<u64> {
        let (entry, lap) = self.entry(memory, 0);
        let word = entry.load(Acquire);
        (word >> VALUE_BITS == lap).then_some(word & ((1 << VALUE_BITS) - 1))
    }

    #[inline]
    pub fn pop(&mut self, memory: Span<'_>) -> Option<u64> {
        let value = self.peek(memory)?;
        self.position = self.position.wrapping_add(1);
        Some(value)
    }
}
