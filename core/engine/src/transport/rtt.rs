//! The round-trip estimate, and the timeout that follows from it (after RFC 6298).

use super::ACK_DELAY;
use crate::Nanos;

/// The timeout before any round trip has been measured.
const FIRST_TIMEOUT: Nanos = Nanos::millis(2);

/// Backing off stops here, so that a peer gets a hundred tries in ten seconds.
const LONGEST_TIMEOUT: Nanos = Nanos::millis(100);

/// No network that we run on takes longer for a round trip.
const LONGEST_SAMPLE: Nanos = Nanos::millis(250);

#[derive(Debug, Default)]
pub(super) struct Rtt {
    smoothed: Option<Nanos>,
    variation: Nanos,
}

impl Rtt {
    #[inline]
    pub fn sample(&mut self, rtt: Nanos) {
        // A sample also counts the time for which either end was stopped. Taken whole, one such
        // would stretch the timeout until a single loss looked like a dead peer.
        let rtt = rtt.min(self.timeout(0) * 2).min(LONGEST_SAMPLE);
        let Some(smoothed) = self.smoothed else {
            (self.smoothed, self.variation) = (Some(rtt), rtt / 2);
            return;
        };
        self.variation = (self.variation * 3 + Nanos(smoothed.0.abs_diff(rtt.0))) / 4;
        self.smoothed = Some((smoothed * 7 + rtt) / 8);
    }

    pub fn smoothed(&self) -> Option<Nanos> {
        self.smoothed
    }

    /// How long to wait for an answer after `misses` timeouts in a row. It doubles only every
    /// fourth time: where other senders keep a queue full, a faster retreat shuts us out of it.
    #[inline]
    pub fn timeout(&self, misses: u32) -> Nanos {
        let measured = self
            .smoothed
            .map(|rtt| rtt + self.variation * 4 + ACK_DELAY * 2);
        let longest = LONGEST_TIMEOUT.max(self.smoothed.unwrap_or_default() * 2);
        measured
            .unwrap_or(FIRST_TIMEOUT)
            .backed_off(misses / 4, longest)
    }

    /// How long a frame that has been overtaken may still turn up.
    pub fn reordering(&self) -> Nanos {
        self.smoothed.unwrap_or(FIRST_TIMEOUT) / 4
    }
}
