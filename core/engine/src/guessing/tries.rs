//! How often a user may try another key on one target.

use mbcf_proto::{Key, NodeId, TaskId};
use rustc_hash::FxHashMap;

use crate::{Nanos, TokenBucket, User};

/// The time in which one more key is earned.
const PRICE: Nanos = Nanos::millis(100);

/// How many keys can be tried at once.
const BURST: u64 = 16;

/// How many targets of a user's are remembered. Each is kept at least until its keys are paid for.
const MAX_TARGETS: usize = 64 * 1024;

/// Fewer targets than this are not worth looking through.
const FEW_TARGETS: usize = 1024;

type Target = (NodeId, TaskId);

#[derive(Clone, Copy, Debug)]
struct Tried {
    /// Two are free, so that a task with a stale handle does not hinder one with the new.
    keys: [Key; 2],
    bucket: TokenBucket,
}

#[derive(Debug, Default)]
struct Keyring {
    targets: FxHashMap<Target, Tried>,
    /// When every one of them will have been paid for.
    paid_at: Nanos,
    /// How many there may be before those that are paid for are dropped, and the earliest time.
    next_sweep: (usize, Nanos),
}

#[derive(Debug, Default)]
pub(crate) struct Tries {
    users: FxHashMap<User, Keyring>,
    /// What was allowed last. Traffic comes in runs, so this mostly spares the hash.
    recent: Option<(User, Target, Key)>,
}

impl Tries {
    /// Whether `user` may send `key` to `target` now.
    #[inline]
    pub fn allow(&mut self, user: User, target: Target, key: Key, now: Nanos) -> bool {
        let attempt = Some((user, target, key));
        if self.recent != attempt {
            if !self.users.entry(user).or_default().allow(target, key, now) {
                return false;
            }
            self.recent = attempt;
        }
        true
    }

    /// Forgets the users who owe nothing.
    pub fn sweep(&mut self, now: Nanos) {
        self.users.retain(|_, keyring| keyring.paid_at > now);
    }
}

impl Keyring {
    #[inline]
    fn allow(&mut self, target: Target, key: Key, now: Nanos) -> bool {
        let known = self.targets.get(&target);
        known.is_some_and(|tried| tried.keys.contains(&key)) || self.charge(target, key, now)
    }

    #[cold]
    fn charge(&mut self, target: Target, key: Key, now: Nanos) -> bool {
        if self.targets.len() >= self.next_sweep.0.max(FEW_TARGETS) && now >= self.next_sweep.1 {
            self.targets.retain(|_, tried| tried.bucket.full_at > now);
            self.next_sweep = ((2 * self.targets.len()).min(MAX_TARGETS), now + PRICE);
        }
        if self.targets.len() >= MAX_TARGETS && !self.targets.contains_key(&target) {
            return false;
        }
        let tried = self.targets.entry(target).or_insert(Tried {
            keys: [key; 2],
            bucket: TokenBucket::default(),
        });
        if !tried.bucket.take(now, BURST, PRICE) {
            return false;
        }
        tried.keys = [key, tried.keys[0]];
        self.paid_at = self.paid_at.max(tried.bucket.full_at);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crowding_out_a_target_earns_no_further_guess() {
        let (mut tries, victim) = (Tries::default(), (NodeId(1), TaskId(1)));
        let mut allowed = 0;
        for step in 0..1_000_000 {
            let now = Nanos::micros(step.into());
            tries.allow(User(7), (NodeId(2), TaskId(step)), Key(0), now);
            tries.sweep(now);
            allowed += u32::from(tries.allow(User(7), victim, Key(step), now));
            assert!(tries.users[&User(7)].targets.len() <= MAX_TARGETS);
        }
        // A second has passed.
        assert!((16..=16 + 10).contains(&allowed), "{allowed}");
    }
}
