//! Finds the largest frame that really reaches a peer.
//!
//! Both ends' limits are only an upper bound, since a switch between them may have a lower one.
//! Frames start small and grow to the largest padded OPEN that the peer has answered.

use mbcf_proto::Serial;
use mbcf_proto::control::{Capacity, Features};
use mbcf_proto::link::MAX_FRAME;

use crate::{Config, Nanos};

/// The size that is trusted before any probe has been answered.
const UNPROVEN: u32 = 512;

/// A frame of standard Ethernet, the likeliest limit below the ends' own.
const STANDARD: u32 = 1512;

/// Each round halves what is in doubt at least, and there are rounds to spare for loss.
const ROUNDS: u8 = 16;

/// A large frame that is still missing after this many repeats and answered timeouts does not pass.
/// Loss alone does that to one frame in a thousand at 50%.
const REFUSALS: u8 = 10;

#[derive(Debug, Default)]
pub(super) struct Path {
    /// What the peer has said it can receive.
    theirs: Option<Capacity>,
    /// What it has said it understands.
    pub features: Option<Features>,
    proven: u32,
    round: u8,
    /// The oldest frame at the last timeout, and how many timeouts were answered without it.
    missing: Serial,
    refusals: u8,
    /// An acknowledgement has come since the last timeout.
    pub is_answering: bool,
    next_round_at: Nanos,
}

impl Path {
    /// The largest frame that both ends take, as far as we know.
    pub fn limit(&self, ours: Capacity) -> u32 {
        let limit = ours.frame.min(self.theirs.unwrap_or(ours).frame);
        limit.clamp(Config::MIN_FRAME, MAX_FRAME as u32) / 4 * 4
    }

    pub fn their_frame_size(&self) -> Option<u32> {
        self.theirs.map(|theirs| theirs.frame)
    }

    /// The frames that may be sent: how large, and how many at a time.
    pub fn allowed(&self, ours: Capacity) -> Capacity {
        match self.theirs {
            Some(Capacity { window, .. }) => Capacity {
                frame: self.proven.max(UNPROVEN).min(self.limit(ours)),
                window,
            },
            None => Capacity {
                frame: Config::MIN_FRAME,
                window: 1,
            },
        }
    }

    /// Notes what the peer can receive and understands, and that frames of `size` bytes reach it.
    pub fn learn(&mut self, (theirs, features): (Capacity, Features), size: u32) {
        self.features = Some(features);
        if self
            .theirs
            .replace(theirs)
            .is_some_and(|before| before.frame < theirs.frame)
        {
            self.restart();
        }
        self.proven = self.proven.max(size / 4 * 4);
    }

    /// Notes a timeout at which `oldest` has not been acknowledged. Returns how many of those the
    /// peer has answered.
    pub fn count_refusal(&mut self, oldest: Serial) -> u8 {
        let was_answered = std::mem::take(&mut self.is_answering);
        self.refusals = match std::mem::replace(&mut self.missing, oldest) == oldest {
            true => self.refusals.saturating_add(was_answered.into()),
            false => 0,
        };
        self.refusals
    }

    /// Whether the missing frame, of `size` bytes, is missing for its size.
    pub fn has_shrunk(&self, size: usize, repeats: u8) -> bool {
        self.refusals.min(repeats) >= REFUSALS && size > UNPROVEN as usize
    }

    /// Searches again from the start.
    pub fn forget_size(&mut self) {
        (self.proven, self.refusals) = (0, 0);
        self.restart();
    }

    /// The peer is back. If that was lost from sight during the search, it has found nothing.
    pub fn resume_if_unproven(&mut self) {
        if self.proven == 0 && self.round == ROUNDS {
            self.restart();
        }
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
    pub fn search(&mut self, ours: Capacity, now: Nanos, mut probe: impl FnMut(u32)) {
        let (size, limit) = (self.allowed(ours).frame, self.limit(ours));
        // Even if there is nothing to search for, one answer shows that the peer knows our limit.
        if (size == limit && self.proven > 0) || self.round == ROUNDS {
            self.next_round_at = Nanos::NEVER;
            return;
        }
        probe(limit);
        if self.round > 0 {
            if self.proven == 0 {
                probe(0);
            }
            let steps = (1..).map(|halvings| ((limit - size) >> halvings) / 4 * 4);
            steps
                .take_while(|step| *step > 0)
                .for_each(|step| probe(size + step));
            if size < STANDARD && STANDARD < limit {
                probe(STANDARD);
            }
        }
        self.next_round_at =
            now + Nanos::millis(1).backed_off(self.round.into(), Nanos::millis(100));
        self.round += 1;
    }
}
