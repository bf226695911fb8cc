//! Finds the largest frame that really reaches a peer.
//!
//! Both ends' limits are only an upper bound, since a switch between them may have a lower one.
//! Frames start small and grow to the largest padded OPEN that the peer has answered.

use crate::Nanos;

/// The size that is trusted before any probe has been answered.
const UNPROVEN: u32 = 512;

/// A frame of standard Ethernet, the likeliest limit below the ends' own.
const STANDARD: u32 = 1512;

/// Each round halves what is in doubt at least, and there are rounds to spare for loss.
const ROUNDS: u32 = 16;

#[derive(Debug, Default)]
pub(super) struct Path {
    proven: u32,
    round: u32,
    next_round_at: Nanos,
}

impl Path {
    /// The frame size to use, given the ends' `limit`.
    pub fn size(&self, limit: u32) -> u32 {
        self.proven.max(UNPROVEN).min(limit)
    }

    pub fn prove(&mut self, size: u32) {
        self.proven = self.proven.max(size / 4 * 4);
    }

    /// Searches again from the size that is proven.
    pub fn restart(&mut self) {
        (self.round, self.next_round_at) = (0, Nanos(0));
    }

    #[inline]
    pub fn deadline(&self) -> Nanos {
        self.next_round_at
    }

    /// Starts a round, and calls `probe` with each size to try, largest first.
    pub fn search(&mut self, limit: u32, now: Nanos, mut probe: impl FnMut(u32)) {
        let size = self.size(limit);
        if size == limit || self.round == ROUNDS {
            self.next_round_at = Nanos::NEVER;
            return;
        }
        probe(limit);
        if self.round > 0 {
            let steps = (1..).map(|halvings| ((limit - size) >> halvings) / 4 * 4);
            steps
                .take_while(|step| *step > 0)
                .for_each(|step| probe(size + step));
            if size < STANDARD && STANDARD < limit {
                probe(STANDARD);
            }
        }
        self.next_round_at = now + Nanos::millis(1).backed_off(self.round, Nanos::millis(100));
        self.round += 1;
    }
}
