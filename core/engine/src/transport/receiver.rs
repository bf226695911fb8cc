//! The receiving half: puts frames in order and decides when to acknowledge them.

use std::collections::VecDeque;

use mbcf_proto::Serial;
use mbcf_proto::body::{Body, Tasks};
use mbcf_proto::frame::Frame;

use super::{ACK_DELAY, MAX_WINDOW, Pool};
use crate::Nanos;

/// What became of a sequenced frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It is the next in order, and the caller is to act on it.
    Next,
    /// It came early, and is kept until its turn.
    Held,
    Duplicate,
    BeyondWindow,
}

/// A frame that came early.
#[derive(Debug)]
pub(crate) struct Held {
    buffer: Box<[u8]>,
    len: usize,
    tasks: Tasks,
    pub done: Serial,
}

impl Held {
    pub fn commands(&self) -> Body<'_> {
        Body::new(self.tasks, &self.buffer[..self.len])
    }

    pub fn discard(self, pool: &mut Pool) {
        pool.give(self.buffer);
    }
}

#[derive(Debug)]
pub(crate) struct Receiver {
    next: Serial,
    window: u32,
    /// Entry `n` is frame `next + n`.
    early: VecDeque<Option<Held>>,
    held_bytes: usize,
    ack_at: Nanos,
}

impl Receiver {
    pub fn new(first: Serial, window: usize) -> Self {
        Self {
            next: first,
            window: window.min(MAX_WINDOW) as u32,
            early: VecDeque::new(),
            held_bytes: 0,
            ack_at: Nanos::NEVER,
        }
    }

    /// The sequence number that is expected next.
    #[inline]
    pub fn next(&self) -> Serial {
        self.next
    }

    #[inline]
    pub fn accept(&mut self, frame: &Frame<'_>, now: Nanos, pool: &mut Pool) -> Verdict {
        let ahead = (frame.envelope.seq - self.next) as usize;
        if ahead == 0 && self.early.is_empty() {
            self.next += 1;
            self.ack_by(now + ACK_DELAY);
            return Verdict::Next;
        }
        // Anything else means that the sender is, or soon will be, repeating frames.
        self.ack_by(now);
        if ahead == 0 {
            self.next += 1;
            self.early.pop_front();
            Verdict::Next
        } else if self.next.is_after(frame.envelope.seq) {
            Verdict::Duplicate
        } else if ahead >= self.window as usize {
            Verdict::BeyondWindow
        } else {
            self.hold(ahead, frame, pool)
        }
    }

    fn hold(&mut self, ahead: usize, frame: &Frame<'_>, pool: &mut Pool) -> Verdict {
        if self.early.len() <= ahead {
            self.early.resize_with(ahead + 1, || None);
        }
        if self.early[ahead].is_some() {
            return Verdict::Duplicate;
        }
        let len = frame.body.len();
        let mut buffer = pool.take(len);
        buffer[..len].copy_from_slice(frame.body);
        self.held_bytes += buffer.len();
        let (tasks, done) = (frame.tasks, frame.envelope.done);
        self.early[ahead] = Some(Held {
            buffer,
            len,
            tasks,
            done,
        });
        Verdict::Held
    }

    /// Frees the spare room.
    pub fn trim(&mut self) {
        self.early.shrink_to_fit();
    }

    /// A held frame whose turn has come.
    #[inline]
    pub fn release(&mut self) -> Option<Held> {
        let held = self.early.front_mut()?.take()?;
        self.early.pop_front();
        self.next += 1;
        self.held_bytes -= held.buffer.len();
        Some(held)
    }

    /// The memory that early frames take.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Word `index` of the selective acknowledgement, whose bit `n` is frame `next + 1 + n`.
    #[inline]
    pub fn sack(&self, index: usize) -> u32 {
        if self.early.is_empty() {
            return 0;
        }
        let frames = self.early.iter().skip(1 + index * 32).take(32);
        frames
            .enumerate()
            .map(|(bit, frame)| u32::from(frame.is_some()) << bit)
            .sum()
    }

    /// How many words the selective acknowledgement has.
    #[inline]
    pub fn sack_words(&self) -> usize {
        self.early.len().saturating_sub(1).div_ceil(32)
    }

    /// When an acknowledgement is due, if no frame has carried it by then.
    #[inline]
    pub fn ack_at(&self) -> Nanos {
        self.ack_at
    }

    #[inline]
    pub fn ack_by(&mut self, when: Nanos) {
        self.ack_at = self.ack_at.min(when);
    }

    #[inline]
    pub fn ack_sent(&mut self) {
        self.ack_at = Nanos::NEVER;
    }
}
