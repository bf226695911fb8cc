//! A lane's counters as plain numbers, which can cross shared memory.

use mbcf_engine::Counters;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Every counter of a lane: those of the first release, then those that have been added.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Totals(pub(crate) [u64; Self::LEN]);

impl Totals {
    pub(crate) const LEN: usize = Counters::LEN + 1;

    /// How many the first release had: its engine's, then its link's.
    pub(crate) const FIRST_LEN: usize = Counters::FIRST_LEN + 1;

    /// The name and the meaning of each.
    pub fn catalogue() -> impl Iterator<Item = (String, String)> {
        let meaning = "Frames that the kernel would not send.";
        let mut all: Vec<_> = Counters::catalogue().collect();
        all.insert(Counters::FIRST_LEN, ("send_errors".into(), meaning.into()));
        all.into_iter()
    }

    pub(crate) fn new(counters: &Counters, send_errors: u64) -> Self {
        let mut counts = counters.values();
        Self(std::array::from_fn(|index| match index {
            Counters::FIRST_LEN => send_errors,
            _ => counts.next().unwrap_or(0),
        }))
    }

    /// Each by its name.
    pub fn named(&self) -> impl Iterator<Item = (String, u64)> {
        Self::catalogue().map(|(name, _)| name).zip(self.0)
    }

    /// Adds another lane's.
    pub fn add(&mut self, other: &Self) {
        self.combine(other, u64::saturating_add);
    }

    /// Keeps each count from falling below an earlier one.
    pub fn raise_to(&mut self, earlier: &Self) {
        self.combine(earlier, u64::max);
    }

    fn combine(&mut self, other: &Self, how: fn(u64, u64) -> u64) {
        for (ours, theirs) in self.0.iter_mut().zip(other.0) {
            *ours = how(*ours, theirs);
        }
    }
}

impl Default for Totals {
    fn default() -> Self {
        Self([0; Self::LEN])
    }
}
