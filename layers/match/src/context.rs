//! What all the peers of an endpoint share.

use std::collections::VecDeque;

use mbcf_engine::Nanos;
use mbcf_user::PBox;

use crate::task::{Pending, Task};
use crate::{Address, Buffer, Completion, Counters, Error};

/// The way out: the task, and what has been queued on it and not yet sent.
pub(crate) struct Outlet {
    pub task: Task,
    pub address: Address,
    /// The time of the last progress.
    pub now: Nanos,
    queued: Option<u64>,
    /// The task had no room for something.
    starved: bool,
    /// The task's count of ended operations when we last asked for acknowledgements.
    hurried_at: Option<u64>,
}

impl Outlet {
    pub fn new(task: Task, address: Address) -> Self {
        Self {
            task,
            address,
            now: Nanos(0),
            queued: None,
            starved: false,
            hurried_at: None,
        }
    }

    /// Gives `None` if the task has no room just now.
    #[inline]
    pub fn queue(&mut self, pbox: &PBox<'_>) -> Result<Option<Pending>, Error> {
        let pending = self.task.try_queue(pbox)?;
        match pending {
            Some(_) => *self.queued.get_or_insert(0) += pbox.target().size(),
            None => self.starved = true,
        }
        Ok(pending)
    }

    /// Sends what has been queued. A direct lane may hold it for the rest of a burst, unless it
    /// is `urgent`.
    #[inline]
    pub fn send(&mut self, urgent: bool) {
        match self.queued.take() {
            // If the task has ended, the next progress finds out.
            Some(_) if urgent => _ = self.task.flush(),
            Some(bytes) => self.task.announce(bytes),
            None => {}
        }
        if std::mem::take(&mut self.starved) {
            let ended = Some(self.task.ended());
            if std::mem::replace(&mut self.hurried_at, ended) != ended {
                self.task.request_ack();
            }
        }
    }
}

pub(crate) struct Context<T> {
    pub outlet: Outlet,
    pub counters: Counters,
    pub completions: VecDeque<Completion<T>>,
    /// Where a record is put together.
    pub scratch: Vec<u8>,
    /// Records from the endpoint to itself, which have not needed its FIFO.
    pub looped: VecDeque<Vec<u8>>,
}

impl<T> Context<T> {
    #[inline]
    pub fn complete(&mut self, token: T, buffer: Buffer, outcome: Result<(), Error>) {
        self.completions
            .push_back(Completion::new(token, buffer, outcome));
    }
}
