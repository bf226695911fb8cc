//! How long to wait before trying again.

use std::time::Duration;

/// Pauses between attempts, each twice as long as the last, up to a limit.
#[derive(Clone, Copy, Debug)]
pub struct Pauses {
    next: Duration,
    longest: Duration,
}

impl Pauses {
    /// For a queue that is full or empty. Its owner may be about to act, so the first pause is far
    /// less than a round trip. The longest is a time slice, within which an owner that can run has.
    pub const QUEUE: Self = Self::new(Duration::from_micros(2), Duration::from_millis(4));

    /// For attempts that cost one round trip: from about that, to a time slice.
    pub const BRISK: Self = Self::new(Duration::from_micros(20), Duration::from_millis(4));

    /// For attempts that involve many nodes, or send many records: from about one such attempt, to
    /// a delay that a person does not notice.
    pub const SLOW: Self = Self::new(Duration::from_micros(500), Duration::from_millis(50));

    /// From `first` to `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self {
            next: first,
            longest,
        }
    }

    /// The pause that [`advance`](Self::advance) would give.
    pub const fn peek(self) -> Duration {
        self.next
    }

    /// The limit.
    pub const fn longest(self) -> Duration {
        self.longest
    }

    /// The next pause.
    pub fn advance(&mut self) -> Duration {
        let later = (self.next * 2).min(self.longest);
        std::mem::replace(&mut self.next, later)
    }
}
