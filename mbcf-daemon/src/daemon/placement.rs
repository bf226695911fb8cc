//! Which core the daemon shares, if it has none to itself.
//!
//! Its own tasks give it turns. Any other thread may compute, and keep it out for a time slice. Linux
//! sees no difference between the two, so the daemon moves itself.

use mbcf_proto::Nanos;

/// The daemon shares its core if it loses it this many times in this long. The kernel's own threads
/// take it far less often, and a thread that waits by yielding far more.
const SHARED: (u64, Nanos) = (4, Nanos::millis(1));

#[derive(Default)]
pub(super) struct Placement {
    checked_at: Nanos,
    preemptions: u64,
}

impl Placement {
    #[inline]
    pub fn is_due(&self, time: Nanos) -> bool {
        time - self.checked_at >= SHARED.1
    }

    /// Gives a better core than its `own`, from its count of `preemptions` and its busy tasks' cores.
    pub fn check(
        &mut self,
        time: Nanos,
        preemptions: u64,
        own: u16,
        task_cores: impl Iterator<Item = u16>,
    ) -> Option<u16> {
        let (often, period) = SHARED;
        let periods = (time - self.checked_at).0 / period.0;
        let is_shared = preemptions - self.preemptions >= often * periods.max(1);
        (self.checked_at, self.preemptions) = (time, preemptions);
        let nearest = task_cores.min_by_key(|core| core.abs_diff(own));
        nearest.filter(|core| is_shared && *core != own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_daemon_moves_only_from_a_core_that_it_shares_with_strangers() {
        let check = |millis, preemptions, tasks: &[u16]| {
            let tasks = tasks.iter().copied();
            Placement::default().check(Nanos::millis(millis), preemptions, 2, tasks)
        };
        assert_eq!(check(1, 50, &[7, 3]), Some(3));
        assert_eq!(check(1, 50, &[7, 2]), None, "one of its tasks is there");
        assert_eq!(check(1, 50, &[]), None, "it has no busy task");
        assert_eq!(check(1, 1, &[3]), None, "it is nearly alone");
        assert_eq!(check(1000, 50, &[3]), None, "it has been asleep");
    }
}
