//! A queue of bytes.

use std::io;
use std::ops::RangeBounds;
use std::time::Duration;

use mbcf_proto::layout::Rights;
use mbcf_shm::queue::Queue;

use super::ring::Ring;
use crate::{Handle, Region, Result, Task};

/// A queue of bytes in this task's memory. Peers append to it, and either this task or one peer
/// at a time, with STREAM_READ, takes from it.
#[derive(Debug)]
pub struct Stream(Ring);

impl Task {
    /// Exports a stream with room for `capacity` bytes.
    pub fn stream(&self, capacity: usize) -> Result<Stream> {
        Ring::exported(self, capacity, Rights::READ | Rights::WRITE).map(Stream)
    }
}

impl Region {
    /// Makes part of the region a stream: 32 bytes of header, then its buffer.
    #[track_caller]
    pub fn stream(&self, range: impl RangeBounds<usize>) -> Result<Stream> {
        Ring::within(self, range).map(Stream)
    }

    /// As [`Region::stream`], for one that is there already. It keeps what it holds.
    #[doc(hidden)]
    #[track_caller]
    pub fn existing_stream(&self, range: impl RangeBounds<usize>) -> Result<Stream> {
        Ring::existing(self, range).map(Stream)
    }
}

impl Stream {
    /// What a peer needs to write to it or read from it.
    pub fn handle(&self) -> Handle {
        self.0.handle()
    }

    /// The region that it lies in.
    pub fn region(&self) -> &Region {
        &self.0.region
    }

    /// Waits at most `timeout` for some bytes, takes as many as fit, and returns how many.
    pub fn read_timeout(&mut self, into: &mut [u8], timeout: Duration) -> Result<usize> {
        while !into.is_empty() {
            if let Some(len) = take(&self.0.wait(timeout)?, into) {
                return Ok(len);
            }
        }
        Ok(0)
    }

    /// [`Stream::read_timeout`] as a future. Dropping that loses no bytes.
    pub async fn read_async(&mut self, into: &mut [u8]) -> Result<usize> {
        while !into.is_empty() {
            if let Some(len) = take(&self.0.wait_async().await?, into) {
                return Ok(len);
            }
        }
        Ok(0)
    }
}

/// `None` if a peer's STREAM_READ has taken the same bytes first.
fn take(queue: &Queue<'_>, into: &mut [u8]) -> Option<usize> {
    let len = queue.peek_bytes(into.len()).read(0, into);
    queue.consume(len).then_some(len)
}

/// Blocks until there are bytes. A stream has no end.
impl io::Read for Stream {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        Ok(self.read_timeout(into, Duration::MAX)?)
    }
}
