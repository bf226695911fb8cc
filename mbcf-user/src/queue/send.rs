//! Blocking calls on other tasks' queues.
//!
//! A target never keeps a record that does not fit, so that a full queue holds up nobody else.
//! The sender waits instead, and tries again. Each record lands before the next is sent, which
//! keeps the order whatever other senders do.

use std::time::{Duration, Instant};

use mbcf_proto::{Fault, MAX_RECORD};
use mbcf_shm::wake::Events;

use crate::{Data, Error, Handle, PBox, Result, Task};

const FIRST_PAUSE: Duration = Duration::from_micros(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(4);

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
        let (pbox, mut pause) = (PBox::fifo(fifo, record), FIRST_PAUSE);
        loop {
            match self.call_async(&pbox).await {
                Err(error) if error.fault() == Some(Fault::Full) => {}
                outcome => return outcome.map(drop),
            }
            self.session.pause_async(pause).await?;
            pause = (pause * 2).min(LONGEST_PAUSE);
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
        let (mut pause, mut first_refusal) = (FIRST_PAUSE, None);
        loop {
            let refusal = match self.session.transfer(pbox, out) {
                Err(error) if error.fault() == Some(passing) => error,
                outcome => return outcome,
            };
            let left =
                timeout.saturating_sub(first_refusal.get_or_insert_with(Instant::now).elapsed());
            if left.is_zero() {
                return Err(refusal);
            }
            match self.session.wait(Events::empty(), pause.min(left), || None) {
                Ok(()) | Err(Error::TimedOut) => pause = (pause * 2).min(LONGEST_PAUSE),
                Err(error) => return Err(error),
            }
        }
    }
}
