//! Copies between two other tasks.

use crate::copy_jobs::{self, CopyJob, Reports};
use crate::{Error, Failure, Handle, PBox, Result, Rights, Sender, Task};

/// How many copies a [`Copier`] can have under way, counting those whose outcome it never learned:
/// twice the orders that one source holds.
const WORDS: usize = 512;

/// Orders copies from one task's memory to another's. The data goes straight between the two, and
/// neither makes a call. Both handles must hold their task's key.
#[derive(Debug)]
pub struct Copier {
    reports: Reports,
}

/// A copy that is under way. Dropping it waits for its end, and ignores the outcome.
#[derive(Debug)]
#[must_use = "only waiting tells whether the copy succeeded"]
pub struct Copying<'a> {
    reports: &'a Reports,
    copy_job: Option<CopyJob>,
    to: Handle,
    len: usize,
}

impl Task {
    /// Makes a [`Copier`]. It exports one page, to which the outcomes are sent.
    pub fn copier(&self) -> Result<Copier> {
        let region = self.export_with(WORDS * 8, Rights::ATOMIC)?;
        let reports = Reports::new(region, (0..WORDS * 8).step_by(8));
        Ok(Copier { reports })
    }
}

impl Copier {
    /// Copies `len` bytes, and returns once they have landed.
    pub fn copy(&self, from: Handle, to: Handle, len: usize) -> Result<()> {
        self.start(from, to, len, None)?.wait()
    }

    /// Starts a copy, and returns once the source's engine has taken the order. When the bytes
    /// have landed, the 64-bit word at `notify` goes up by one. It must be in the task of `to`.
    pub fn start(
        &self,
        from: Handle,
        to: Handle,
        len: usize,
        notify: Option<Handle>,
    ) -> Result<Copying<'_>> {
        if notify.is_some_and(|word| Sender::from(word) != to.into() || word.addr() == 0) {
            return Err(Error::invalid(
                "the word to notify must be in the task that is copied to",
            ));
        }
        let order = copy_jobs::order(to, len, notify.map(Handle::addr));
        Ok(Copying {
            reports: &self.reports,
            copy_job: Some(self.reports.order(from, order)?),
            to,
            len,
        })
    }
}

impl Copying<'_> {
    /// Waits until the bytes have landed. A failure names the write to the destination, and is
    /// [`Fault::PeerLost`](crate::Fault::PeerLost) if the source can no longer say how that ended.
    pub fn wait(mut self) -> Result<()> {
        let copy_job = self.copy_job.take().expect("only waiting takes it");
        let status = self.reports.wait(copy_job)?;
        let failure = |fault| Failure::new(fault, PBox::relayed(self.to, self.len)).into();
        status.map(drop).map_err(failure)
    }
}

impl Drop for Copying<'_> {
    fn drop(&mut self) {
        if let Some(copy_job) = self.copy_job.take() {
            _ = self.reports.wait(copy_job);
        }
    }
}
