//! A queue of records.

use std::fmt;
use std::mem::offset_of;
use std::ops::RangeBounds;
use std::sync::atomic::Ordering::AcqRel;
use std::time::Duration;

use mbcf_proto::layout::{QueueHeader, RecordHeader, Rights};
use mbcf_shm::queue::{Queue, Run, record_size};

use super::ring::Ring;
use crate::{Error, Handle, LogicalTask, Region, Result, Sender, Task};

/// A queue of records in this task's memory, which any number of peers append to.
///
/// Each record lands whole, and each sender's records keep their order. A record takes 16 bytes
/// and its data, rounded up to a multiple of 4.
#[derive(Debug)]
pub struct Fifo(Ring);

impl Task {
    /// Exports a FIFO with room for `capacity` bytes of records.
    pub fn fifo(&self, capacity: usize) -> Result<Fifo> {
        Ring::exported(self, capacity, Rights::WRITE).map(Fifo)
    }
}

impl Region {
    /// Makes part of the region a FIFO: 32 bytes of header, then its buffer.
    #[track_caller]
    pub fn fifo(&self, range: impl RangeBounds<usize>) -> Result<Fifo> {
        Ring::within(self, range).map(Fifo)
    }

    /// As [`Region::fifo`], for one that is there already. It keeps what it holds.
    #[doc(hidden)]
    #[track_caller]
    pub fn existing_fifo(&self, range: impl RangeBounds<usize>) -> Result<Fifo> {
        Ring::existing(self, range).map(Fifo)
    }
}

impl Fifo {
    /// What a peer needs to send to it.
    pub fn handle(&self) -> Handle {
        self.0.handle()
    }

    /// The region that it lies in.
    pub fn region(&self) -> &Region {
        &self.0.region
    }

    /// Whether a sender that [asks](crate::PBox::enroll) is entered in the logical task table
    /// when its record is received. At first none is.
    pub fn set_enrolling(&self, enrolling: bool) {
        let top = self
            .0
            .region
            .atomic_u64(self.0.offset + offset_of!(QueueHeader, top));
        match enrolling {
            true => top.fetch_or(QueueHeader::ENROLL, AcqRel),
            false => top.fetch_and(!QueueHeader::ENROLL, AcqRel),
        };
    }

    /// Waits for the next record.
    #[inline]
    pub fn recv(&mut self) -> Result<Record<'_>> {
        self.recv_timeout(Duration::MAX)
    }

    /// Waits at most `timeout` for the next record.
    #[inline]
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Record<'_>> {
        Record::first_of(self.0.region.task(), self.0.wait(timeout)?)
    }

    /// [`Fifo::recv`] as a future. Dropping that loses no record.
    pub async fn recv_async(&mut self) -> Result<Record<'_>> {
        Record::first_of(self.0.region.task(), self.0.wait_async().await?)
    }

    /// As [`Fifo::try_recv`], but it does not poll the link.
    #[doc(hidden)]
    #[inline]
    pub fn arrived(&mut self) -> Result<Option<Record<'_>>> {
        let queue = self.0.open()?;
        if queue.used() == 0 {
            return Ok(None);
        }
        Record::first_of(self.0.region.task(), queue).map(Some)
    }

    /// The next record if there is one, without waiting.
    #[inline]
    pub fn try_recv(&mut self) -> Result<Option<Record<'_>>> {
        match self.recv_timeout(Duration::ZERO) {
            Err(Error::TimedOut) => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}

/// A record, still in its FIFO. Dropping it frees its room.
pub struct Record<'a> {
    task: &'a Task,
    queue: Queue<'a>,
    pub(super) header: RecordHeader,
    data: Run<'a>,
}

impl<'a> Record<'a> {
    #[inline]
    pub(super) fn first_of(task: &'a Task, queue: Queue<'a>) -> Result<Self> {
        let (header, data) = queue.peek_record().map_err(Error::Queue)?;
        if header.ltask == RecordHeader::ENROLL {
            task.resolve(&header);
        }
        Ok(Self {
            task,
            queue,
            header,
            data,
        })
    }

    /// Who sent it.
    pub fn sender(&self) -> Sender {
        Sender::new(self.header.node, self.header.task)
    }

    /// Its sender's number in the logical task table.
    pub fn logical_sender(&self) -> Option<LogicalTask> {
        let Sender { node, task } = self.sender();
        self.task.logical_task(node, task)
    }

    /// The length of its data.
    #[inline]
    pub fn len(&self) -> usize {
        self.data.len()
    }

    /// Whether it has no data.
    pub fn is_empty(&self) -> bool {
        self.data.is_empty()
    }

    /// Copies its data from `offset` on, as far as `into` holds, and returns how many bytes.
    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) -> usize {
        self.data.read(offset, into)
    }

    /// The `N` bytes at `offset`, if it has that many.
    #[inline]
    pub fn array<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        (self.read(offset, &mut bytes) == N).then_some(bytes)
    }

    /// A copy of all its data.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len()];
        self.read(0, &mut bytes);
        bytes
    }

    /// Leaves it in the FIFO, to be received again.
    pub fn keep(self) {
        std::mem::forget(self);
    }
}

impl Drop for Record<'_> {
    #[inline]
    fn drop(&mut self) {
        self.queue.consume(record_size(self.len()));
    }
}

impl fmt::Debug for Record<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Record({} bytes from {:?})", self.len(), self.sender())
    }
}
