//! How long a peer has kept us waiting.

use crate::Nanos;

/// The wait is the sum of the timeouts that have expired, not the time on the clock. So an engine
/// that was itself stopped for a minute does not wake up to find all its peers dead.
#[derive(Debug)]
pub(super) struct PeerTimeout {
    expires_at: Nanos,
    timeout: Nanos,
    waited: Nanos,
    misses: u32,
}

impl Default for PeerTimeout {
    #[inline]
    fn default() -> Self {
        Self {
            expires_at: Nanos::NEVER,
            timeout: Nanos(0),
            waited: Nanos(0),
            misses: 0,
        }
    }
}

impl PeerTimeout {
    #[inline]
    pub fn deadline(&self) -> Nanos {
        self.expires_at
    }

    /// Timeouts in a row.
    #[inline]
    pub fn misses(&self) -> u32 {
        self.misses
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.expires_at != Nanos::NEVER
    }

    #[inline]
    pub fn start(&mut self, now: Nanos, timeout: Nanos) {
        (self.expires_at, self.timeout) = (now + timeout, timeout);
    }

    /// If the timeout has expired, stops it and returns the whole wait so far.
    #[inline]
    pub fn expire(&mut self, now: Nanos) -> Option<Nanos> {
        (now >= self.expires_at).then(|| {
            self.expires_at = Nanos::NEVER;
            self.misses = self.misses.saturating_add(1);
            self.waited += self.timeout;
            self.waited
        })
    }

    /// The timeouts so far in all, and how long the present one has run.
    pub fn elapsed(&self, now: Nanos) -> (Nanos, Nanos) {
        (self.waited, now - (self.expires_at - self.timeout))
    }

    /// Whether the timeout that has just expired took the wait past a multiple of `period`.
    pub fn has_passed_multiple_of(&self, period: Nanos) -> bool {
        self.waited.0 / period.0 > (self.waited - self.timeout).0 / period.0
    }

    /// The silence has a good reason, and does not count.
    pub fn excuse(&mut self) {
        self.waited = Nanos(0);
    }
}
