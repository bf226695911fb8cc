//! The round-trip estimate, and the timeout that follows from it (after RFC 6298).
//!
//! A peer is a process, and falls silent for milliseconds whenever it computes or waits for a core.
//! A timeout that fits the network would fire all the time. So it has a floor, which rises each time
//! that the peer turns out to have been merely slow, and falls each time that a frame was lost.

use super::ACK_DELAY;
use crate::Nanos;

/// The floor of a new channel, which covers a peer that is woken. Two losses take it away.
const FIRST_FLOOR: Nanos = Nanos::millis(1);

/// Four timeouts in a row start a failover, which this keeps within a fifth of a second.
const HIGHEST_FLOOR: Nanos = Nanos::millis(50);

/// The timeout before any round trip has been measured.
const FIRST_TIMEOUT: Nanos = Nanos::millis(2);

/// Backing off stops here, so that a peer gets a hundred tries in ten seconds.
const LONGEST_TIMEOUT: Nanos = Nanos::millis(100);

/// No network that we run on takes longer for a round trip.
const LONGEST_SAMPLE: Nanos = Nanos::millis(250);

/// A delay beyond the shortest round trip that shows a queue: more than a held acknowledgement and
/// a batch of frames explain, and half of what 64 KiB take at 1 Gbit/s.
const QUEUEING: Nanos = Nanos::micros(250);

/// The network's own round trip is the least of this many to twice as many recent samples.
const RECENT_SAMPLES: u8 = 8;

/// Times are kept in 32 bits, since every channel has these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Short(u32);

impl Short {
    const NONE: Self = Self(u32::MAX);

    #[inline]
    fn new(time: Nanos) -> Self {
        Self(time.0 as u32)
    }

    #[inline]
    fn get(self) -> Nanos {
        Nanos(self.0.into())
    }

    #[inline]
    fn measured(self) -> Option<Nanos> {
        (self != Self::NONE).then(|| self.get())
    }
}

#[derive(Debug)]
pub(super) struct Rtt {
    smoothed: Short,
    variation: Short,
    least: Short,
    /// The least of the last run of samples, and of the present one.
    recent: [Short; 2],
    floor: Short,
    samples: u8,
}

impl Default for Rtt {
    fn default() -> Self {
        Self {
            smoothed: Short::NONE,
            variation: Short(0),
            least: Short::NONE,
            recent: [Short::NONE; 2],
            floor: Short::new(FIRST_FLOOR),
            samples: 0,
        }
    }
}

impl Rtt {
    #[inline]
    pub fn sample(&mut self, rtt: Nanos) {
        let rtt = rtt.min(LONGEST_SAMPLE);
        self.least = self.least.min(Short::new(rtt));
        self.recent[1] = self.recent[1].min(Short::new(rtt));
        self.samples = (self.samples + 1) % RECENT_SAMPLES;
        if self.samples == 0 {
            self.recent = [self.recent[1], Short::NONE];
        }
        // A sample also counts the time for which either end was stopped. Taken whole, one such
        // would stretch the timeout until a single loss looked like a dead peer.
        let rtt = rtt.min(self.estimate() * 2);
        let (smoothed, variation) = match self.smoothed.measured() {
            None => (rtt, rtt / 2),
            Some(smoothed) => {
                let error = Nanos(smoothed.0.abs_diff(rtt.0));
                (
                    (smoothed * 7 + rtt) / 8,
                    (self.variation.get() * 3 + error) / 4,
                )
            }
        };
        (self.smoothed, self.variation) = (Short::new(smoothed), Short::new(variation));
    }

    /// The network's round trip of late, without the time that the peer took to wake.
    pub fn of_network(&self) -> Option<Nanos> {
        self.recent[0].min(self.recent[1]).measured()
    }

    /// Whether our frames wait in a queue on their way.
    pub fn shows_queue(&self) -> bool {
        let beyond = |smoothed| smoothed - self.least.get();
        self.smoothed.measured().map(beyond) > Some(QUEUEING)
    }

    /// How long an answer takes from a peer that is awake.
    #[inline]
    fn estimate(&self) -> Nanos {
        let with_margin = |rtt| rtt + self.variation.get() * 4 + ACK_DELAY * 2;
        self.smoothed.measured().map_or(FIRST_TIMEOUT, with_margin)
    }

    /// How long to wait for an answer after `misses` timeouts in a row. It doubles only every
    /// fourth time: where other senders keep a queue full, a faster retreat shuts us out of it.
    #[inline]
    pub fn timeout(&self, misses: u32) -> Nanos {
        let smoothed = self.smoothed.measured().unwrap_or_default();
        let first = self.estimate().max(self.floor.get());
        first.backed_off(misses / 4, LONGEST_TIMEOUT.max(smoothed * 2))
    }

    /// Whether silence has lately meant loss, and not a slow peer.
    pub fn expects_loss(&self) -> bool {
        self.floor.get() < ACK_DELAY
    }

    /// A frame or its acknowledgement has been lost.
    pub fn lost(&mut self) {
        self.floor.0 /= 4;
    }

    /// The peer has answered after timeouts that lasted for `waited`, and `since_probe` after the
    /// last. A prompt answer was drawn by that probe, so the ones before it were lost.
    pub fn recovered(&mut self, waited: Nanos, since_probe: Nanos) {
        let prompt = self
            .of_network()
            .map_or(FIRST_TIMEOUT, |rtt| (rtt + ACK_DELAY) * 2);
        if since_probe <= prompt {
            self.lost();
        } else {
            let silence = waited + since_probe;
            self.floor = self.floor.max(Short::new((silence * 2).min(HIGHEST_FLOOR)));
        }
    }

    /// How long a frame that has been overtaken may still turn up.
    pub fn reordering(&self) -> Nanos {
        self.smoothed.measured().unwrap_or(FIRST_TIMEOUT) / 4
    }
}
