//! Whether delivery to a task has been stopped, and by whom.

use std::cell::Cell;

/// Who stops or resumes delivery to a task. Each must lift its own stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authority {
    /// As USER_STOP and USER_RESUME.
    User = 1,
    /// As KERNEL_STOP and KERNEL_RESUME.
    Kernel = 2,
}

/// Beside the bits of the two authorities.
const FOR_GOOD: u8 = 4;

/// Who has stopped delivery to a task. Each must resume it.
#[derive(Debug, Default)]
pub(crate) struct Gate {
    shut: Cell<u8>,
    /// Its key is public, so nobody may stop it or give it orders.
    pub is_unstoppable: bool,
}

impl Gate {
    #[inline]
    pub fn is_shut(&self) -> bool {
        self.shut.get() != 0
    }

    pub fn set(&self, by: Authority, shut: bool) {
        let others = self.shut.get() & !(by as u8);
        self.shut.set(if shut { others | by as u8 } else { others });
    }

    /// The highest authority that has shut it.
    pub fn shut_by(&self) -> Option<Authority> {
        let mut all = [Authority::Kernel, Authority::User].into_iter();
        all.find(|by| self.shut.get() & *by as u8 != 0)
    }

    /// Makes this the gate of the service task, which hears only from its like.
    pub fn reserve(&self) {
        self.shut.set(FOR_GOOD);
    }
}
