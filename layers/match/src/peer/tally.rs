//! Words that count the bytes written into each piece of room.
//!
//! The record that says that a piece has been written leaves right behind the write. The write may
//! be refused and the record not, as when the target is resumed between them. So each write also
//! adds its length to a word, which the receiver checks.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use mbcf_user::Rights;

use crate::Error;
use crate::task::{Region, Task};

/// A word that is in use, by its offset.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tally(usize);

/// `N` words for one peer. They are exported when the first is taken.
#[derive(Debug, Default)]
pub(super) struct Tallies<const N: usize> {
    region: Option<Region>,
    free: Vec<Tally>,
}

impl<const N: usize> Tallies<N> {
    /// A word that holds 0, and its address.
    pub fn take(&mut self, task: &Task) -> Result<(Tally, u64), Error> {
        let start = match &self.region {
            Some(region) => region.addr(),
            None => {
                let region = task.export_with(N * 8, Rights::ATOMIC)?;
                self.free = (0..N).map(|index| Tally(index * 8)).collect();
                self.region.insert(region).addr()
            }
        };
        let tally = self.free.pop().expect("there is a word for every piece");
        self.word(tally).store(0, Relaxed);
        Ok((tally, start + tally.0 as u64))
    }

    pub fn give(&mut self, tally: Tally) {
        self.free.push(tally);
    }

    pub fn count(&self, tally: Tally) -> u64 {
        self.word(tally).load(Acquire)
    }

    fn word(&self, tally: Tally) -> &AtomicU64 {
        let word = self
            .region
            .as_ref()
            .and_then(|it| it.span(tally.0, 8).u64_at(0));
        word.expect("a tally came from the region")
    }
}
