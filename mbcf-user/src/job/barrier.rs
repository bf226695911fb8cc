//! A dissemination barrier: in round `r` a rank tells the one `2^r` ahead that it has come, and
//! hears the same from the one `2^r` behind.
//!
//! A rank either tells the others itself, round by round, or posts the barrier: it gives its own
//! engine an order for each round, whose trigger is the round before.
//!
//! A rank that waits long checks that the one it waits for still exists. One that finds a rank
//! gone tells all those ahead of it, which would otherwise wait for it for ever.

use std::sync::atomic::Ordering::Acquire;

use crate::copy_jobs::{self, CopyJob, Reports};
use crate::{Error, Fault, Handle, PBox, Region, Result, Rights, Task};

/// Each round has three 64-bit words. Only that round's sender writes the first two: how many
/// barriers it has reached, and one more than a rank that it has found gone. The third takes the
/// report of our own order.
const ROUND_BYTES: usize = 24;
const WARNING: usize = 8;
const REPORT: usize = 16;
/// Enough for the largest job.
const ROUNDS: usize = super::MAX_RANKS.ilog2() as usize;

/// A rank's place in one round.
#[derive(Clone, Copy)]
struct Round {
    /// The offset of its words.
    at: usize,
    ahead: usize,
    behind: usize,
}

/// One rank's side of the barrier. `ranks` has each rank's words.
#[derive(Debug)]
pub(super) struct Barrier {
    words: Region,
    reports: Reports,
    rank: usize,
    count: u64,
    /// The orders of a barrier that has been posted and not waited for.
    posted: Option<Vec<CopyJob>>,
    lost: Option<usize>,
}

impl Barrier {
    pub fn new(task: &Task, rank: usize) -> Result<Self> {
        let words = task.export_with(ROUNDS * ROUND_BYTES, Rights::WRITE | Rights::ATOMIC)?;
        let reports = (0..ROUNDS).map(|round| round * ROUND_BYTES + REPORT);
        Ok(Self {
            reports: Reports::new(words.clone(), reports),
            words,
            rank,
            count: 0,
            posted: None,
            lost: None,
        })
    }

    pub fn addr(&self) -> u64 {
        self.words.addr()
    }

    pub fn pass(&mut self, ranks: &[Handle]) -> Result<()> {
        let fenced = self.begin()?;
        let mut sent = Vec::new();
        let heard = self.rounds(ranks).try_for_each(|round| {
            let word = ranks[round.ahead].at(round.at);
            let news = PBox::write_add(word, &[], word, 1).stat();
            sent.push((round.ahead, self.words.task().start(&news)?));
            self.hear(round, ranks)
        });
        // Each is waited for even after a failure, or the task's next fence would report it.
        let outcome = sent.into_iter().fold(heard, |outcome, (ahead, pending)| {
            let told = pending.wait().map_err(|error| attribute(error, ahead));
            outcome.and(told.map(drop))
        });
        self.conclude(outcome, ranks).and(fenced)
    }

    pub fn post(&mut self, ranks: &[Handle]) -> Result<()> {
        let fenced = self.begin()?;
        let mut trigger = 0;
        let orders = self.rounds(ranks).map(|round| {
            let word = ranks[round.ahead].at(round.at);
            let mut order = copy_jobs::order(word, 0, Some(word.addr()));
            (order.trigger, order.threshold) = (trigger.into(), self.count.into());
            trigger = self.addr() + round.at as u64;
            self.reports.order(ranks[self.rank], order)
        });
        // With some rounds ordered and some not, this rank can take no further part.
        let posted = orders
            .collect::<Result<_>>()
            .map_err(|error| attribute(error, self.rank));
        let outcome = posted.map(|copy_jobs| self.posted = Some(copy_jobs));
        self.conclude(outcome, ranks).and(fenced)
    }

    /// Whether every round of the latest barrier has been heard, or never will be.
    pub fn is_over(&self, ranks: &[Handle]) -> bool {
        let mut verdicts = self.rounds(ranks).map(|round| self.verdict(round));
        self.lost.is_some()
            || verdicts
                .find(|it| !matches!(it, Some(Ok(()))))
                .is_none_or(|it| it.is_some())
    }

    pub fn wait(&mut self, ranks: &[Handle]) -> Result<()> {
        self.check_intact()?;
        let copy_jobs = self.posted.take();
        let copy_jobs = copy_jobs
            .ok_or_else(|| Error::invalid("no barrier is posted; call post_barrier first"))?;
        let outcome = self
            .rounds(ranks)
            .zip(copy_jobs)
            .try_for_each(|(round, copy_job)| {
                let told = self.reports.wait(copy_job)?;
                told.map_err(|_| Error::RankLost(round.ahead))?;
                self.hear(round, ranks)
            });
        self.conclude(outcome, ranks)
    }

    fn check_intact(&self) -> Result<()> {
        self.lost.map_or(Ok(()), |lost| Err(Error::RankLost(lost)))
    }

    /// Fences, and returns how that ended. A call out of turn does not, as the fence's failures
    /// would then be told to nobody.
    fn begin(&mut self) -> Result<Result<()>> {
        if self.posted.is_some() {
            return Err(Error::invalid(
                "a barrier is posted already; call wait_barrier first",
            ));
        }
        let fenced = self.words.task().fence();
        self.check_intact()?;
        self.count += 1;
        Ok(fenced)
    }

    /// Remembers a lost rank, and warns those ahead.
    fn conclude(&mut self, outcome: Result<()>, ranks: &[Handle]) -> Result<()> {
        if let Err(Error::RankLost(lost)) = outcome {
            self.lost = Some(lost);
            let warn = |round: Round| {
                let word = ranks[round.ahead].at(round.at + WARNING);
                let warning = PBox::write_flag(word, &[], word, lost as u32 + 1).stat();
                self.words.task().start(&warning)
            };
            let warnings: Vec<_> = self.rounds(ranks).flat_map(warn).collect();
            // Some of those may have gone as well.
            warnings.into_iter().for_each(|warning| _ = warning.wait());
        }
        outcome
    }

    fn verdict(&self, round: Round) -> Option<Result<()>> {
        // The warning is read first: a count that was sent before it is then seen too.
        let warning = self.words.atomic_u32(round.at + WARNING).load(Acquire);
        if self.words.atomic_u64(round.at).load(Acquire) >= self.count {
            return Some(Ok(()));
        }
        let lost = (warning as usize).checked_sub(1)?;
        Some(Err(Error::RankLost(lost)))
    }

    fn hear(&self, round: Round, ranks: &[Handle]) -> Result<()> {
        let task = self.words.task();
        let probe = || match task.call(&PBox::nop(ranks[round.behind])) {
            Err(error) if error.fault() == Some(Fault::Stopped) => Ok(()),
            outcome => outcome.map(drop),
        };
        let verdict = task.wait_probing(|| self.verdict(round), probe);
        verdict.map_err(|error| attribute(error, round.behind))?
    }

    fn rounds(&self, ranks: &[Handle]) -> impl Iterator<Item = Round> + use<> {
        let (rank, size) = (self.rank, ranks.len());
        let steps = (0..).map(|round| (round, 1 << round));
        let steps = steps.take_while(move |(_, step)| *step < size);
        steps.map(move |(round, step)| Round {
            at: round * ROUND_BYTES,
            ahead: (rank + step) % size,
            behind: (rank + size - step) % size,
        })
    }
}

fn attribute(error: Error, rank: usize) -> Error {
    match error.fault() {
        None | Some(Fault::DaemonGone) => error,
        Some(_) => Error::RankLost(rank),
    }
}
