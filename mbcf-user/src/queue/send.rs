//! Blocking calls on other tasks' queues.
//!
//! A target never keeps a record that does not fit, so that a full queue holds up nobody else.
//! The sender waits instead, and tries again. Each record lands before the next is sent, which
//! keeps the order whatever other senders do.

use std::time::Duration;

use mbcf_proto::{Fault, MAX_RECORD};

use crate::backoff::Backoff;
use crate::pauses::Pauses;
use crate::{Data, Handle, PBox, Result, Task};

impl Task {
    /// Appends a record of up to 64 KiB to a FIFO, waiting for room as long as it takes.
    #[inline]
    pub fn send<'a>(&self, fifo: Handle, record: impl Into<Data<'a>>) -> Result<()> {
        self.send_timeout(fifo, record, Duration::MAX)
    }

    /// As [`Task::send`], failing with [`Fault::Full`] if there is still no room after `timeout`.
    #[inline]
    pub fn send_timeout<'a>(
        &self,
        fifo: Handle,
        record: impl Into<Data<'a>>,
        timeout: Duration,
    ) -> Result<()> {
        self.retry(&PBox::fifo(fifo, record), Fault::Full, timeout, &mut [])
            .map(drop)
    }

    /// [`Task::send`] as a future. If that is dropped, the record lands once or not at all, and
    /// the next fence may report its last attempt as [`Fault::Full`].
    pub async fn send_async<'a>(&self, fifo: Handle, record: impl Into<Data<'a>>) -> Result<()> {
        let (pbox, mut pauses) = (PBox::fifo(fifo, record), Pauses::QUEUE);
        loop {
            match self.call_async(&pbox).await {
                Err(error) if error.fault() == Some(Fault::Full) => {}
                outcome => return outcome.map(drop),
            }
            self.session.pause_async(pauses.advance()).await?;
        }
    }

    /// Appends bytes of any length to a stream, waiting for room as long as it takes. They go in
    /// pieces if the stream cannot hold them all, and other senders' bytes may then come between.
    pub fn write_stream(&self, stream: Handle, mut bytes: &[u8]) -> Result<()> {
        let mut most = MAX_RECORD;
        while !bytes.is_empty() {
            let (piece, rest) = bytes.split_at(bytes.len().min(most));
            match self.retry(
                &PBox::stream(stream, piece),
                Fault::Full,
                Duration::MAX,
                &mut [],
            ) {
                Ok(_) => bytes = rest,
                Err(error) if error.fault() == Some(Fault::TooLarge) && piece.len() > 1 => {
                    most = piece.len() / 2
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Takes bytes from another task's stream, and returns how many. Fails with [`Fault::Empty`]
    /// if there are still none after `timeout`.
    pub fn read_stream(&self, stream: Handle, into: &mut [u8], timeout: Duration) -> Result<usize> {
        let pbox = PBox::stream_read(stream, into.len());
        self.retry(&pbox, Fault::Empty, timeout, into)
            .map(|len| len as usize)
    }

    /// Repeats an operation for as long as it is refused for the `passing` reason.
    #[inline]
    fn retry(
        &self,
        pbox: &PBox<'_>,
        passing: Fault,
        timeout: Duration,
        out: &mut [u8],
    ) -> Result<u32> {
        // The clock is read only after a refusal.
        let mut backoff = None;
        loop {
            let refusal = match self.session.transfer(pbox, out) {
                Err(error) if error.fault() == Some(passing) => error,
                outcome => return outcome,
            };
            let start = || Backoff::with_pauses(timeout, Pauses::QUEUE);
            if timeout.is_zero() || !backoff.get_or_insert_with(start).lasts(self)? {
                return Err(refusal);
            }
        }
    }
}
