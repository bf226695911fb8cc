//! Jobs: ranks that start together, share a key and have a barrier.
//!
//! ```no_run
//! # fn main() -> mbcf_user::Result<()> {
//! let job = mbcf_user::Job::join()?;
//! let counter = job.task().export(8)?;
//! job.barrier()?;
//! job.task().fetch_add(job.at(0, counter.handle())?, 1)?;
//! job.barrier()?;
//! # Ok(()) }
//! ```

mod barrier;
mod launch;
mod secret;

use std::sync::Mutex;
use std::time::Instant;

use crate::dir::Contents;
use crate::thread::lock;
use crate::{Error, Handle, Options, Result, Task};
use barrier::Barrier;
#[doc(hidden)]
pub use launch::rank_in;
use launch::{Launch, duplicate, missing};
pub use launch::{MAX_RANKS, RANK_VARIABLE, SECRET_VARIABLE, SIZE_VARIABLE};
use secret::Secret;

/// This process's place in a job.
///
/// Its task has the job's key, and its logical task `i` is rank `i`.
#[derive(Debug)]
pub struct Job {
    task: Task,
    rank: usize,
    /// The barrier's words in each rank.
    ranks: Vec<Handle>,
    barrier: Mutex<Barrier>,
}

impl Job {
    /// Attaches a task, and waits until every rank has done so.
    ///
    /// The rank comes from the environment that `mbcfctl run`, `mpirun` or `srun` has set. A
    /// program that none of them started is a job of one rank.
    pub fn join() -> Result<Self> {
        Self::join_with(&Options::new())
    }

    /// As [`Job::join`], with choices for attaching.
    pub fn join_with(options: &Options) -> Result<Self> {
        let (launch, start) = (Launch::from_environment()?, Instant::now());
        let left = || launch.max_wait.saturating_sub(start.elapsed());
        let task = options.attach()?;
        let (secret, holder) = Secret::agree(&launch, &task, left())?;
        task.set_key(secret.key())?;
        // As the task's first region, it has the same address in every rank.
        let barrier = Barrier::new(&task, launch.rank)?;

        let (directory, name) = (task.directory(), secret.name_of(launch.rank));
        directory
            .insert(&name, Contents::NONE)
            .map_err(|error| duplicate(error, launch.rank))?;
        let meet = |rank| {
            let entry = directory
                .wait_entry(secret.name_of(rank), left())
                .map_err(|error| missing(error, rank))?;
            task.handle_of(
                task.add_task(entry.node, entry.task)?,
                task.key(),
                barrier.addr(),
            )
        };
        let ranks = (0..launch.size).map(meet).collect::<Result<_>>()?;
        let job = Self {
            task,
            rank: launch.rank,
            ranks,
            barrier: Mutex::new(barrier),
        };

        // The names go before anyone does, so that the next program of this launch can use them.
        job.barrier()?;
        directory.remove(name)?;
        if let Some(holder) = holder {
            holder.directory().remove_all()?;
        }
        job.barrier()?;
        Ok(job)
    }

    /// This rank's task.
    pub fn task(&self) -> &Task {
        &self.task
    }

    /// This rank's number, from 0.
    pub fn rank(&self) -> usize {
        self.rank
    }

    /// How many ranks there are.
    pub fn size(&self) -> usize {
        self.ranks.len()
    }

    /// What `ours` is in another rank. Ranks that export the same sizes in the same order have the
    /// same addresses.
    pub fn at(&self, rank: usize, ours: Handle) -> Result<Handle> {
        let outside = || {
            Error::invalid(format_args!(
                "the job has no rank {rank}; its last is {}",
                self.size() - 1
            ))
        };
        let peer = self.ranks.get(rank).ok_or_else(outside)?;
        Ok(Handle::new(
            peer.node(),
            peer.task(),
            peer.key(),
            ours.addr(),
            ours.size(),
        ))
    }

    /// Waits until every rank has called this, and every operation that any sent before has ended.
    ///
    /// It fails with [`Error::RankLost`], now and from then on, if a rank has ended without calling
    /// it. If an operation that this rank posted has failed, the barrier is passed all the same,
    /// and the error is that of [`Task::fence`].
    pub fn barrier(&self) -> Result<()> {
        self.task.session.lock(&self.barrier)?.pass(&self.ranks)
    }

    /// The first half of [`Job::barrier`]: waits for this rank's own operations, and leaves the rest
    /// to the engines, which carry it forward while the ranks compute. Other ranks may pass the same
    /// barrier with either form.
    pub fn post_barrier(&self) -> Result<()> {
        self.task.session.lock(&self.barrier)?.post(&self.ranks)
    }

    /// Whether the posted barrier is complete, or known to have failed. It only looks at memory, so
    /// it does not find a rank that has ended; [`Job::wait_barrier`] does.
    pub fn is_barrier_over(&self) -> bool {
        self.task.session.check_process().is_err() || lock(&self.barrier).is_over(&self.ranks)
    }

    /// The second half of [`Job::barrier`], which must follow each [`Job::post_barrier`].
    pub fn wait_barrier(&self) -> Result<()> {
        self.task.session.lock(&self.barrier)?.wait(&self.ranks)
    }
}
