//! How a node's users share something of which there is only so much.
//!
//! The last eighth is kept for users who hold little, and the last quarter of that for root. So however
//! much some have leaked, twelve more users can start, and root can still act after them.

/// How much of a resource is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// How much there is.
    pub limit: u64,
    /// How much all users hold.
    pub used: u64,
    /// One user.
    pub uid: u32,
    /// How much that user holds.
    pub held: u64,
}

impl Usage {
    /// Whether the user may have `amount` more.
    pub fn admits(self, amount: u64) -> bool {
        let Some(left) = self.limit.checked_sub(self.used.saturating_add(amount)) else {
            return false;
        };
        let holds_little = self.held + amount <= self.limit.div_ceil(128);
        let kept = match (holds_little, self.uid) {
            (false, _) => self.limit / 8,
            (true, 0) => 0,
            (true, _) => self.limit / 32,
        };
        left >= kept
    }

    /// Whether an operator should hear of it, since users who hold much will soon be refused.
    pub fn is_short(self) -> bool {
        self.used >= self.limit / 4 * 3
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_who_take_all_that_they_can_leave_room_for_twelve_more_and_for_root() {
        let mut used = 0;
        let mut take_all = |uid| {
            let (limit, before) = (1024, used);
            while (Usage {
                limit,
                used,
                uid,
                held: used - before,
            })
            .admits(1)
            {
                used += 1;
            }
            used - before
        };
        assert_eq!(take_all(1000), 896);
        assert_eq!(Vec::from_iter((1..=12).map(&mut take_all)), [8; 12]);
        assert_eq!([13, 0].map(take_all), [0, 8]);
    }
}
