//! A dissemination barrier: in round `r` a rank tells the one `2^r` ahead that it has come, and
//! hears the same from the one `2^r` behind.
//!
//! A rank that waits long checks that the one it waits for still exists. One that finds a rank
//! gone tells all those ahead of it, which would otherwise wait for it for ever.

use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use crate::{Error, Fault, Handle, PBox, Pending, Region, Result, Rights, Task};

/// Each round has two words, which only that round's sender writes: how many barriers it has
/// reached, then one more than a rank that it has found gone.
const ROUND_BYTES: usize = 8;
const ROUNDS: usize = super::MAX_RANKS.ilog2() as usize;

/// How long a rank is waited for before it is checked on.
const VIGIL: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(super) struct Barrier {
    words: Region,
    count: u32,
    lost: Option<usize>,
}

impl Barrier {
    pub fn new(task: &Task) -> Result<Self> {
        let words = task.export_with(ROUNDS * ROUND_BYTES, Rights::WRITE)?;
        Ok(Self {
            words,
            count: 0,
            lost: None,
        })
    }

    pub fn addr(&self) -> u64 {
        self.words.addr()
    }

    pub fn pass(&mut self, rank: usize, ranks: &[Handle]) -> Result<()> {
        if let Some(lost) = self.lost {
            return Err(Error::RankLost(lost));
        }
        self.count = self.count.wrapping_add(1);
        let outcome = self.run_rounds(rank, ranks);
        if let Err(Error::RankLost(lost)) = outcome {
            self.lost = Some(lost);
            let warn = |(round, ahead, _): (usize, usize, usize)| {
                self.store(ranks[ahead].at(round * ROUND_BYTES + 4), lost as u32 + 1)
            };
            let warnings: Vec<_> = rounds(rank, ranks.len()).flat_map(warn).collect();
            // Some of those may have gone as well.
            warnings.into_iter().for_each(|warning| _ = warning.wait());
        }
        outcome
    }

    fn run_rounds(&self, rank: usize, ranks: &[Handle]) -> Result<()> {
        let mut sent = Vec::new();
        let heard = rounds(rank, ranks.len()).try_for_each(|(round, ahead, behind)| {
            sent.push((
                ahead,
                self.store(ranks[ahead].at(round * ROUND_BYTES), self.count)?,
            ));
            self.hear(round, behind, ranks[behind])
        });
        // Each is waited for even after a failure, or the task's next fence would report it.
        sent.into_iter().fold(heard, |outcome, (ahead, pending)| {
            outcome.and(
                pending
                    .wait()
                    .map(drop)
                    .map_err(|error| blame(error, ahead)),
            )
        })
    }

    fn store(&self, word: Handle, value: u32) -> Result<Pending> {
        self.words
            .task()
            .start(&PBox::write_flag(word, &[], word, value).stat())
    }

    fn hear(&self, round: usize, behind: usize, theirs: Handle) -> Result<()> {
        let word = |offset| {
            self.words
                .atomic_u32(round * ROUND_BYTES + offset)
                .load(Acquire)
        };
        // The warning is read first: a count that was sent before it is then seen too.
        let verdict = || match (word(4), word(0).wrapping_sub(self.count).cast_signed()) {
            (_, 0..) => Some(Ok(())),
            (0, _) => None,
            (lost, _) => Some(Err(Error::RankLost(lost as usize - 1))),
        };
        let task = self.words.task();
        loop {
            let checked = match task.wait_until(VIGIL, || verdict().is_some()) {
                Err(Error::TimedOut) => task.call(&PBox::nop(theirs)).map(drop),
                other => other,
            };
            match (verdict(), checked) {
                (Some(verdict), _) => return verdict,
                (None, Err(error)) if error.fault() != Some(Fault::Stopped) => {
                    return Err(blame(error, behind));
                }
                (None, _) => {}
            }
        }
    }
}

/// Each round's number, the rank to tell and the rank to hear from.
fn rounds(rank: usize, size: usize) -> impl Iterator<Item = (usize, usize, usize)> {
    let steps = (0..)
        .map(|round| (round, 1 << round))
        .take_while(move |(_, step)| *step < size);
    steps.map(move |(round, step)| (round, (rank + step) % size, (rank + size - step) % size))
}

fn blame(error: Error, rank: usize) -> Error {
    match error.fault() {
        None | Some(Fault::DaemonGone) => error,
        Some(_) => Error::RankLost(rank),
    }
}
