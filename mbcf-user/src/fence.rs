//! Fences: the guide's elastic memory barrier (EMB).

use mbcf_proto::{Class, Command};

/// Which operations to wait for: all, or only those of one level, one class or both.
///
/// ```
/// # use mbcf_user::{Class, Fence};
/// let reads_at_level_2 = Fence::level(2).class(Class::Read);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fence {
    level: Option<u8>,
    class: Option<Class>,
}

impl Fence {
    /// Every operation.
    pub const ALL: Self = Self {
        level: None,
        class: None,
    };

    /// The operations sent with this [`PBox::level`](crate::PBox::level).
    ///
    /// # Panics
    ///
    /// If `level` is above 7.
    pub const fn level(level: u8) -> Self {
        assert!(level < Command::LEVELS, "an EMB level is from 0 to 7");
        Self {
            level: Some(level),
            class: None,
        }
    }

    /// Of these, only the writes, the reads or the atomics.
    #[must_use]
    pub const fn class(self, class: Class) -> Self {
        Self {
            class: Some(class),
            ..self
        }
    }

    #[inline]
    pub(crate) fn covers(self, level: u8, class: Class) -> bool {
        self.level.is_none_or(|own| own == level) && self.class.is_none_or(|own| own == class)
    }
}

/// A pair of the guide's EMB counters. An operation of more than 64 KiB on memory that is not
/// exported counts once for each 64 KiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Operations sent.
    pub requests: u64,
    /// Those that have ended, well or badly.
    pub replies: u64,
}
