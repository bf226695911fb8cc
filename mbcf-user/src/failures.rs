//! The failures that a task or a flow keeps until its next fence.

use mbcf_shm::port::SLOTS;

use crate::Failure;

#[derive(Debug, Default)]
pub(crate) struct Failures {
    /// Oldest first.
    pub listed: Vec<Failure>,
    /// How many more there was no room for.
    unlisted: u64,
}

impl Failures {
    /// Lists as many as can be under way at once, and counts the rest.
    pub fn remember(&mut self, failure: Failure) {
        if self.listed.len() < SLOTS {
            self.listed.push(failure);
        } else {
            self.unlisted += 1;
        }
    }

    /// Takes over those of another.
    pub fn append(&mut self, other: Self) {
        self.unlisted += other.unlisted;
        other.listed.into_iter().for_each(|it| self.remember(it));
    }

    /// Takes those that are `chosen`, as one.
    #[inline]
    pub fn take(&mut self, chosen: impl Fn(&Failure) -> bool) -> Option<Failure> {
        let mut failures = self.listed.extract_if(.., |failure| chosen(failure));
        let mut first = failures.next()?;
        first.others = failures.collect();
        first.unlisted = std::mem::take(&mut self.unlisted);
        Some(first)
    }
}
