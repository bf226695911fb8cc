//! The memory of a FIFO or a stream.

use std::ops::RangeBounds;

use mbcf_proto::layout::{QueueHeader, Rights};
use mbcf_shm::queue::{self, Queue};
use mbcf_shm::wake::Events;

use crate::session::WakeCondition;
use crate::{Error, Handle, Region, Result, Task};

const HEADER: usize = size_of::<QueueHeader>();

/// A header and, after it, its ring buffer.
#[derive(Clone, Debug)]
pub(super) struct Ring {
    pub region: Region,
    pub offset: usize,
    len: usize,
}

impl Ring {
    /// In a region of its own, with room for `capacity` bytes.
    pub fn exported(task: &Task, capacity: usize, rights: Rights) -> Result<Self> {
        // A ring keeps one byte free, and records take whole words.
        let len = capacity.saturating_add(HEADER + 7) / 4 * 4;
        Self::within(&task.export_with(len, rights)?, ..)
    }

    #[track_caller]
    pub fn within(region: &Region, range: impl RangeBounds<usize>) -> Result<Self> {
        let ring = Self::at(region, range)?;
        let (top, size) = (ring.offset + HEADER, ring.len - HEADER);
        let header = region.span(ring.offset, HEADER);
        queue::initialise(header, region.addr() + top as u64, size as u64).map_err(Error::Queue)?;
        Ok(ring)
    }

    /// One that is there already, with whatever it holds.
    #[track_caller]
    pub fn existing(region: &Region, range: impl RangeBounds<usize>) -> Result<Self> {
        let ring = Self::at(region, range)?;
        ring.open()?;
        Ok(ring)
    }

    #[track_caller]
    fn at(region: &Region, range: impl RangeBounds<usize>) -> Result<Self> {
        let range = region.bounds(range);
        let (offset, len) = (range.start, range.len() / 4 * 4);
        if len <= HEADER || !(offset as u64).is_multiple_of(QueueHeader::ALIGN) {
            return Err(Error::invalid(
                "a queue starts at a multiple of 16, and needs more than its 32 bytes of header",
            ));
        }
        Ok(Self {
            region: region.clone(),
            offset,
            len,
        })
    }

    pub fn handle(&self) -> Handle {
        self.region
            .task()
            .session
            .handle(self.region.addr() + self.offset as u64, self.len)
    }

    /// A peer with write rights could have pointed the header anywhere, so it is held to our buffer.
    #[inline]
    pub fn open(&self) -> Result<Queue<'_>> {
        let (header, buffer) = self.region.span(self.offset, self.len).split(HEADER);
        let ours = (
            self.region.addr() + (self.offset + HEADER) as u64,
            buffer.len() as u64,
        );
        Queue::open(header, |addr, len| ((addr, len) == ours).then_some(buffer))
            .map_err(Error::Queue)
    }

    /// The ring, unless it is empty.
    #[inline]
    fn filled(&self) -> Option<Result<Queue<'_>>> {
        Some(self.open()).filter(|queue| !queue.as_ref().is_ok_and(|queue| queue.used() == 0))
    }

    /// Waits until the ring is not empty.
    #[inline]
    pub fn wait(&self, timeout: std::time::Duration) -> Result<Queue<'_>> {
        let session = &self.region.task().session;
        session.wait(Events::QUEUE, timeout, || self.filled())?
    }

    pub async fn wait_async(&self) -> Result<Queue<'_>> {
        let session = &self.region.task().session;
        let wake_condition = WakeCondition::Events(Events::QUEUE);
        session.wait_async(wake_condition, || self.filled()).await?
    }
}
