//! The wrong keys that other engines have sent to one task.

use mbcf_proto::Key;
use rustc_hash::FxHashSet;

use crate::Nanos;

/// The time in which one wrong key is paid for.
const PRICE: Nanos = Nanos::millis(1);

/// How many may be owed for before the alarm goes.
const BURST: u64 = 4096;

/// An alarm lasts until every wrong key is paid for. It bars the channels that open or send a wrong
/// key meanwhile, and no others. Each of those has one guess left, which lengthens the alarm, so
/// opening many gains nothing.
#[derive(Debug, Default)]
pub(crate) struct Watch {
    /// A stale handle repeats its key, and that tells its holder nothing new.
    tried: FxHashSet<Key>,
    paid_at: Nanos,
    alarmed_at: Option<Nanos>,
}

impl Watch {
    /// Takes note of a wrong key. Returns whether it is a fresh guess.
    pub fn note(&mut self, key: Key, now: Nanos) -> bool {
        if now >= self.paid_at {
            *self = Self::default();
        } else if self.tried.len() as u64 >= BURST {
            self.tried.clear();
        }
        if !self.tried.insert(key) {
            return false;
        }
        self.paid_at = self.paid_at.max(now) + PRICE;
        if self.paid_at - now >= PRICE * BURST {
            self.alarmed_at.get_or_insert(now);
        }
        true
    }

    /// When the alarm ends, if there has been one.
    pub fn alarm_ends(&self) -> Option<Nanos> {
        self.alarmed_at.map(|_| self.paid_at)
    }

    /// Whether to refuse a channel that opened, or last guessed, at `suspected_at`.
    pub fn bars(&self, suspected_at: Nanos, now: Nanos) -> bool {
        now < self.paid_at && self.alarmed_at.is_some_and(|since| suspected_at >= since)
    }
}
