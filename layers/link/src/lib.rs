//! The ordered link over FIFOs, under `mbcf-match` and `mbcf-mailbox`. Programs use the layers above.
//!
//! MBCF repeats lost frames. But all senders share a receiver's FIFO, which refuses a record when it
//! is full, and later records may then overtake that one. So a [`Link`] gives each record a
//! [`Serial`] number, limits the bytes that it has in the peer's FIFO, and pauses after a refusal.
//!
//! It has no I/O, no clock and no record format. Its layer also chooses what is sent again:
//!
//! - *Selective repeat* sends only the refused record, and the receiver keeps those that came early.
//!   The sender needs no copy, since a refused operation gives its bytes back.
//! - *Go-back-N* takes back the refused record and all after it, with [`Link::unsend`], and the
//!   receiver drops those that came early. The sender then knows which records the peer cannot
//!   have acted on.

#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::time::Duration;

use mbcf_proto::{Fault, Nanos};
use mbcf_user::raw::Pauses;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// From about a round trip, to the time in which 256 KiB can be sent again at 100 Mbit/s.
const PAUSES: Pauses = Pauses::new(Duration::from_micros(50), Duration::from_millis(20));

/// A record's place among those that one side of a link has sent, from 0.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
)]
#[repr(transparent)]
pub struct Serial(pub u64);

/// Whether a target that refused an operation so is alive, did nothing, and may take it later.
pub fn is_transient(fault: Fault) -> bool {
    use Fault::{Full, Overloaded, Stopped, Throttled};
    matches!(fault, Full | Overloaded | Stopped | Throttled)
}

/// One side of a link, which may have `WINDOW` bytes in the peer's FIFO. A record's *cost* is the
/// room that it takes there. `O` is what the layer keeps for each MBCF operation.
#[derive(Debug)]
pub struct Link<O, const WINDOW: usize> {
    /// In the order they were started, which is the order they end in.
    pub under_way: VecDeque<O>,
    next: Serial,
    heard: Serial,
    /// The bytes that we have put in the peer's FIFO, and how many it has said that it took out.
    spent: u64,
    returned: u64,
    /// The peer's bytes that we have taken out of ours, and how many it has been told of.
    released: u64,
    reported: u64,
    paused_until: Option<Nanos>,
    pauses: Pauses,
    /// When the last refusal's pause ended, and what `returned` was when it began.
    last_pause: (Nanos, u64),
}

impl<O, const WINDOW: usize> Default for Link<O, WINDOW> {
    fn default() -> Self {
        Self {
            under_way: VecDeque::new(),
            next: Serial(0),
            heard: Serial(0),
            spent: 0,
            returned: 0,
            released: 0,
            reported: 0,
            paused_until: None,
            pauses: PAUSES,
            last_pause: (Nanos(0), 0),
        }
    }
}

impl<O, const WINDOW: usize> Link<O, WINDOW> {
    /// The number of our next record.
    #[inline]
    pub fn next(&self) -> Serial {
        self.next
    }

    /// The bytes of ours that may still lie in the peer's FIFO.
    #[inline]
    pub fn in_flight(&self) -> usize {
        (self.spent - self.returned) as usize
    }

    /// Whether the window has room for a record.
    #[inline]
    pub fn has_credit(&self, cost: usize) -> bool {
        self.in_flight() + cost <= WINDOW
    }

    /// Counts a record that has left, and has told the peer of its credit.
    #[inline]
    pub fn sent(&mut self, cost: usize) {
        self.next.0 += 1;
        self.spent += cost as u64;
        self.credit_reported();
    }

    /// Takes back the last record that was sent, which the peer will not take.
    pub fn unsend(&mut self, cost: usize) {
        self.next.0 -= 1;
        self.spent -= cost as u64;
    }

    /// The peer has taken `total` bytes of ours so far. It cannot give more credit than was spent.
    #[inline]
    pub fn credit_returned(&mut self, total: u64) {
        self.returned = total.min(self.spent);
    }

    /// The bytes of ours that the peer has taken so far.
    #[inline]
    pub fn returned(&self) -> u64 {
        self.returned
    }

    /// The number of the peer's next record.
    #[inline]
    pub fn heard(&self) -> Serial {
        self.heard
    }

    /// Counts that record as taken.
    #[inline]
    pub fn received(&mut self, cost: usize) {
        self.heard.0 += 1;
        self.released += cost as u64;
    }

    /// The bytes of the peer's that have been taken so far.
    #[inline]
    pub fn released(&self) -> u64 {
        self.released
    }

    /// Whether credit should not wait for a record to ride on: a quarter of the window is owed.
    #[inline]
    pub fn owes_credit(&self) -> bool {
        self.released - self.reported >= WINDOW as u64 / 4
    }

    /// The peer has been told of all its credit.
    #[inline]
    pub fn credit_reported(&mut self) {
        self.reported = self.released;
    }

    /// Takes the oldest operation, if `outcome` finds that it has ended.
    #[inline]
    pub fn take_ended<T>(&mut self, outcome: impl FnOnce(&mut O) -> Option<T>) -> Option<(O, T)> {
        let outcome = outcome(self.under_way.front_mut()?)?;
        Some((self.under_way.pop_front()?, outcome))
    }

    /// Begins a pause for a refusal, unless one is on. Pauses grow for as long as refusals follow
    /// each other and the peer takes nothing.
    pub fn refused(&mut self, now: Nanos) {
        if self.paused_until.is_none() {
            let (ended, returned) = self.last_pause;
            if returned != self.returned || now >= ended + PAUSES.longest().into() {
                self.pauses = PAUSES;
            }
            let end = now + self.pauses.advance().into();
            (self.paused_until, self.last_pause) = (Some(end), (end, self.returned));
        }
    }

    /// Begins a pause for a reason of the layer's own, or ends any with `None`.
    pub fn pause_until(&mut self, end: Option<Nanos>) {
        self.paused_until = end;
    }

    /// When the pause is over, if one is on. It lasts until [`Link::resume`] has seen that.
    #[inline]
    pub fn paused_until(&self) -> Option<Nanos> {
        self.paused_until
    }

    /// Ends a pause that is over, and returns whether the link may send.
    #[inline]
    pub fn resume(&mut self, now: Nanos) -> bool {
        self.paused_until.take_if(|end| now >= *end);
        self.paused_until.is_none()
    }
}
