//! A limit on how often something may happen.

use crate::Nanos;

/// A bucket of tokens, which starts full.
#[derive(Clone, Copy, Debug, Default)]
pub struct TokenBucket {
    /// When it will be full again.
    pub full_at: Nanos,
}

impl TokenBucket {
    /// Takes a token if there is one. It holds `burst` of them, and gains one in each `refill`.
    pub fn take(&mut self, now: Nanos, burst: u64, refill: Nanos) -> bool {
        let full_at = self.full_at.max(now) + refill;
        let has_token = full_at - now <= refill * burst;
        if has_token {
            self.full_at = full_at;
        }
        has_token
    }
}
