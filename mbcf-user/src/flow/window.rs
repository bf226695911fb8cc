//! What a flow has sent and holds, and what it may send next. Nothing here waits.

use std::collections::VecDeque;

use mbcf_shm::port::SLOTS;

use crate::failures::Failures;
use crate::session::{Piece, staging};
use crate::thread::lock;
use crate::{Error, Failure, Fault, PBox, Pending, Result, Task};

/// Enough for 25 Gbit/s at a round trip of 300 µs, in operations of 4 KiB.
const FIRST_WINDOW: Load = Load {
    operations: 256,
    bytes: 1 << 20,
};

/// How much of its task's port a flow may use, in the units of [`staging::share`].
const MAX_SHARE: usize = SLOTS / 4;

/// What a suspended flow holds. The PBoxes take about as much heap as the copied data may.
const MAX_HELD: usize = 64 * 1024;
const MAX_COPIED: usize = 16 << 20;

/// An amount of traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// How many operations.
    pub operations: usize,
    /// Their lengths, added up.
    pub bytes: u64,
}

/// The operations of a [`Flow`](crate::Flow) that have not ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// Those that have been sent. The window bounds them.
    pub under_way: Load,
    /// Those that were posted while the flow was suspended, and have not been sent yet.
    pub held: Load,
}

struct Sent {
    pending: Pending,
    len: u64,
    share: usize,
}

#[derive(Default)]
pub(super) struct Window {
    pub window: Load,
    pub is_suspended: bool,
    /// A thread is sending what is held.
    pub has_drainer: bool,
    /// Something has been sent that the peer has not been asked to acknowledge.
    pub must_request_ack: bool,
    sent: VecDeque<Sent>,
    sent_bytes: u64,
    share: usize,
    held: VecDeque<PBox<'static>>,
    held_bytes: u64,
    /// The part of `held_bytes` that lies in no region.
    copied: usize,
    failures: Failures,
    /// Operations have been lost and the program has not been told. The next might be their flag.
    has_lost: bool,
}

impl Window {
    pub fn new() -> Self {
        Self {
            window: FIRST_WINDOW,
            ..Self::default()
        }
    }

    pub fn backlog(&self) -> Backlog {
        let load = |operations, bytes| Load { operations, bytes };
        Backlog {
            under_way: load(self.sent.len(), self.sent_bytes),
            held: load(self.held.len(), self.held_bytes),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.sent.is_empty() && self.held.is_empty()
    }

    pub fn must_drain(&self) -> bool {
        !self.is_suspended && !self.held.is_empty()
    }

    /// Takes in what has ended, and sends what is held as far as the window allows.
    pub fn pump(&mut self, task: &Task) -> Result<()> {
        self.collect();
        if self.has_lost {
            // Once all that was sent has ended, so that the failures stay in order.
            while self.sent.is_empty()
                && let Some(pbox) = self.release()
            {
                self.failures
                    .listed
                    .push(Failure::new(Fault::AfterLoss, pbox));
            }
            return Ok(());
        }
        while !self.is_suspended
            && let Some(pbox) = self.held.front()
            && let Some(sent) = self.start(task, pbox)?
        {
            self.note(sent);
            self.release();
        }
        Ok(())
    }

    /// Sends or holds an operation, or gives `None` if there is no room for it.
    pub fn offer(&mut self, task: &Task, pbox: &PBox<'_>) -> Result<Option<()>> {
        if self.has_lost {
            if !self.is_idle() {
                return Ok(None);
            }
            self.report()?;
        }
        if !self.is_suspended {
            let sent = match self.held.is_empty() {
                true => self.start(task, pbox)?,
                false => None,
            };
            return Ok(sent.map(|sent| self.note(sent)));
        }
        Ok(self.can_hold(copied(pbox)).then(|| {
            self.held_bytes += pbox.descriptor.len;
            self.copied += copied(pbox);
            self.held.push_back(pbox.kept());
        }))
    }

    /// Whether [`Window::offer`] would answer at once for any operation with `len` bytes of data.
    pub fn has_room(&self, len: usize) -> bool {
        if self.has_lost {
            self.is_idle()
        } else if self.is_suspended {
            self.can_hold(len.min(crate::MAX_RECORD))
        } else {
            self.held.is_empty() && self.can_send(len as u64, staging::share(len))
        }
    }

    /// The failures since this was last called.
    pub fn report(&mut self) -> Result<()> {
        self.has_lost = false;
        let first = self.failures.take(|_| true);
        first.map_or(Ok(()), |failure| Err(failure.into()))
    }

    /// Leaves the failures, and those still to come, to the task's next fence.
    pub fn hand_over(&mut self, task: &Task) {
        let failures = std::mem::take(&mut self.failures);
        lock(&task.session.op_table).failures.append(failures);
        self.sent.clear();
    }

    /// Operations on one peer end in order, so only the oldest is looked at.
    fn collect(&mut self) {
        while let Some(oldest) = self.sent.front_mut()
            && let Some(outcome) = oldest.pending.take_if_ended()
        {
            self.sent_bytes -= oldest.len;
            self.share -= oldest.share;
            self.sent.pop_front();
            if let Err(Error::Failed(failure)) = outcome {
                self.has_lost |= failure.fault.is_loss() || failure.fault == Fault::AfterLoss;
                self.failures.remember(*failure);
            }
        }
    }

    fn can_hold(&self, copied: usize) -> bool {
        self.held.len() < MAX_HELD && self.copied + copied <= MAX_COPIED
    }

    fn can_send(&self, len: u64, share: usize) -> bool {
        self.sent.is_empty()
            || self.sent.len() < self.window.operations
                && len <= self.window.bytes.saturating_sub(self.sent_bytes)
                && self.share + share <= MAX_SHARE
    }

    fn start(&self, task: &Task, pbox: &PBox<'_>) -> Result<Option<Sent>> {
        let (len, piece) = (pbox.descriptor.len, Piece::whole(pbox));
        let share = staging::share(if piece.is_staged() { piece.len } else { 0 });
        if !self.can_send(len, share) {
            return Ok(None);
        }
        let ticket = task.try_submit(pbox)?.inspect(|_| task.announce(len));
        Ok(ticket.map(|ticket| Sent {
            pending: task.pending(ticket.0, pbox),
            len,
            share,
        }))
    }

    fn note(&mut self, sent: Sent) {
        self.sent_bytes += sent.len;
        self.share += sent.share;
        self.must_request_ack = true;
        self.sent.push_back(sent);
    }

    fn release(&mut self) -> Option<PBox<'static>> {
        let pbox = self.held.pop_front()?;
        self.held_bytes -= pbox.descriptor.len;
        self.copied -= copied(&pbox);
        Some(pbox)
    }
}

fn copied(pbox: &PBox<'_>) -> usize {
    pbox.payload.source().map_or(0, |source| source.len())
}
