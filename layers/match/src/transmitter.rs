//! Handing an endpoint's operations to its task.

use mbcf_shm::Span;
use mbcf_user::PBox;
use mbcf_user::raw::{FailedInjection, Injection, Ticket};
use zerocopy::FromBytes;

use crate::record::Header;
use crate::task::Task;
use crate::{Address, Error};

/// The task, and what has been queued on it and not yet sent.
pub(crate) struct Transmitter {
    pub task: Task,
    pub address: Address,
    /// The bytes that have been queued, if anything has.
    queued: Option<u64>,
    /// The task had no room for something.
    is_starved: bool,
    /// The task's count of ended operations when we last asked for acknowledgements.
    ack_requested_at: Option<u64>,
    /// Something cannot go on until an operation ends, so every progress must look for that.
    pub awaits_ending: bool,
}

impl Transmitter {
    pub fn new(task: Task, address: Address) -> Self {
        Self {
            task,
            address,
            queued: None,
            is_starved: false,
            ack_requested_at: None,
            awaits_ending: false,
        }
    }

    /// Gives `None` if the task has no room just now.
    #[inline]
    pub fn queue(&mut self, pbox: &PBox<'_>) -> Result<Option<Ticket>, Error> {
        let ticket = self.task.try_submit(pbox)?;
        Ok(self.count(ticket, pbox.target().size()))
    }

    /// The same for a `pbox` whose `len` bytes of data `fill` supplies.
    #[inline(always)]
    pub fn gather(
        &mut self,
        pbox: &PBox<'_>,
        len: usize,
        fill: impl FnOnce(Span<'_>),
    ) -> Result<Option<Ticket>, Error> {
        let ticket = self.task.try_gather(pbox, len, fill)?;
        Ok(self.count(ticket, len as u64))
    }

    /// Sends a record of `len` bytes with no ticket, or returns false if it must be gathered.
    #[inline(always)]
    pub fn inject(
        &self,
        (to, wakes): (Address, bool),
        len: usize,
        fill: impl FnOnce(Span<'_>),
    ) -> bool {
        let fifo = to.fifo();
        let record = Injection {
            node: fifo.node(),
            task: fifo.task(),
            key: fifo.key(),
            fifo: fifo.addr(),
            len: len as u32,
            wakes,
        };
        self.queued.is_none() && self.task.inject(&record, fill)
    }

    /// Whether a record that it injected has failed.
    pub fn has_failed_injection(&self) -> bool {
        let has = |all: &mut Vec<_>| all.iter().any(|it| self.has_injected(it));
        self.task.with_failed_injections(has).unwrap_or(false)
    }

    /// Takes those records, oldest first.
    pub fn take_failed_injections(&self) -> Vec<FailedInjection> {
        let take = |all: &mut Vec<_>| all.extract_if(.., |it| self.has_injected(it)).collect();
        self.task.with_failed_injections(take).unwrap_or_default()
    }

    /// The task may have other endpoints.
    fn has_injected(&self, failed: &FailedInjection) -> bool {
        let own = self.address.fifo();
        Header::read_from_prefix(&failed.data)
            .is_ok_and(|(header, _)| header.source((own.node(), own.task())) == Some(self.address))
    }

    #[inline]
    fn count(&mut self, ticket: Option<Ticket>, bytes: u64) -> Option<Ticket> {
        match ticket {
            Some(_) => *self.queued.get_or_insert(0) += bytes,
            None => (self.is_starved, self.awaits_ending) = (true, true),
        }
        ticket
    }

    /// Sends what has been queued. A direct lane may hold it for the rest of a burst.
    #[inline(always)]
    pub fn post(&mut self) {
        if let Some(bytes) = self.queued.take() {
            self.task.announce(bytes);
        }
        self.make_room();
    }

    /// Sends what has been queued, now.
    #[inline]
    pub fn flush(&mut self) {
        if self.queued.take().is_some() {
            // If the task has ended, the next progress finds out.
            _ = self.task.flush();
        }
        self.make_room();
    }

    #[inline]
    fn make_room(&mut self) {
        if std::mem::take(&mut self.is_starved) {
            let ended = Some(self.task.ended());
            if std::mem::replace(&mut self.ack_requested_at, ended) != ended {
                self.task.request_ack();
            }
        }
    }
}
