//! An endpoint's FIFO, from the side of its only reader.
//!
//! The library's [`Fifo`](mbcf_user::Fifo) checks the whole header at each call, since it may have
//! other readers. This one keeps its place to itself, so finding it empty takes one load.

use std::mem::offset_of;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use mbcf_proto::layout::{QueueHeader, RecordHeader};
use mbcf_shm::queue::{self, record_size};
use mbcf_user::{Fault, Handle, NodeId, Rights, TaskId};

use crate::Error;
use crate::record::Reader;
use crate::task::{Region, Task};

/// The bytes of a FIFO that one sender may fill: 10 Gbit/s for 400 µs, so that a long message
/// keeps moving while credit makes its round trip through two daemons.
pub(crate) const FIFO_SHARE: usize = 512 * 1024;

const HEADER: usize = size_of::<QueueHeader>();

/// The smallest that Linux has.
const PAGE: usize = 4096;

pub(crate) struct Fifo {
    region: Region,
    /// The logical address of the buffer, and of the next record in it.
    start: u64,
    head: u64,
}

impl Fifo {
    /// Exports one with a buffer of `size` bytes, which must be a multiple of 4.
    pub fn export(task: &Task, size: usize) -> Result<Self, Error> {
        let region = task.export_with(HEADER + size, Rights::WRITE)?;
        // A fault for each page would double the time of every medium message on the first lap.
        for offset in (0..region.len()).step_by(PAGE) {
            region.span(offset, 1).write(&[0][..]);
        }
        let start = region.addr() + HEADER as u64;
        let initialised = queue::initialise(region.span(0, HEADER), start, size as u64);
        initialised.map_err(mbcf_user::Error::Queue)?;
        Ok(Self {
            region,
            start,
            head: start,
        })
    }

    pub fn handle(&self) -> Handle {
        self.region.handle()
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU64 {
        let word = self.region.span(offset, 8).u64_at(0);
        word.expect("a region is aligned")
    }

    #[inline]
    fn tail(&self) -> u64 {
        self.word(offset_of!(QueueHeader, tail)).load(Acquire)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tail() == self.head
    }

    /// Has `act` read the oldest record, which must exist, and then frees it.
    #[inline]
    pub fn take(&mut self, act: impl FnOnce((NodeId, TaskId), Reader<'_>)) -> Result<(), Error> {
        let buffer = self
            .region
            .span(HEADER, self.region.len() - HEADER)
            .source();
        let [head, tail] =
            [self.head, self.tail()].map(|addr| addr.wrapping_sub(self.start) as usize);
        let mut used = Reader(match tail >= head {
            true => [buffer.split(tail).0.split(head).1, Default::default()],
            false => [buffer.split(head).1, buffer.split(tail).0],
        });
        // A peer with the key could have written anything here.
        let room = used.len();
        let header: RecordHeader = used.take().map_err(|_| corrupt())?;
        let size = record_size(header.len as usize);
        let record = used.take_data(header.len as usize).ok();
        let record = record.filter(|_| size <= room).ok_or_else(corrupt)?;
        act((NodeId(header.node), TaskId(header.task)), record);
        let next = (head + size).checked_sub(buffer.len());
        self.head = self.start + next.unwrap_or(head + size) as u64;
        (self.word(offset_of!(QueueHeader, head))).store(self.head, Release);
        Ok(())
    }
}

#[cold]
fn corrupt() -> Error {
    mbcf_user::Error::Queue(Fault::CorruptQueue).into()
}
