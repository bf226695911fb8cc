//! Orders for other engines to carry out, and the words to which they report.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use mbcf_proto::{Order, Status};

use crate::thread::lock;
use crate::{Effect, Error, Fault, Handle, PBox, Region, Result};

/// Words of a region that has the atomic right, for copy jobs to report to.
#[derive(Debug)]
pub(crate) struct Reports {
    region: Region,
    /// The offsets of the words that no report can reach.
    free: Mutex<Vec<usize>>,
}

/// An order that has been taken.
#[derive(Debug)]
pub(crate) struct CopyJob {
    runner: Handle,
    word: usize,
}

impl Reports {
    /// Uses the words at these offsets.
    pub fn new(region: Region, words: impl Iterator<Item = usize>) -> Self {
        let free = Mutex::new(words.collect());
        Self { region, free }
    }

    /// Has the engine of `from` send its bytes as `order` says. Returns once that has agreed.
    pub fn order(&self, from: Handle, mut order: Order) -> Result<CopyJob> {
        // A forked child shares the words, and must leave its parent's reports alone.
        self.region.task().session.check_process()?;
        let word = lock(&self.free).pop().ok_or_else(|| {
            Error::Limit(
                "too many copies are under way or were lost; wait for some, or make a new Copier"
                    .into(),
            )
        })?;
        self.word(word).store(0, Relaxed);
        order.report.set(self.region.addr() + word as u64);
        let taken = self.region.task().call(&PBox::copy(from, &order));
        let fault = taken.as_ref().err().and_then(Error::fault);
        if fault.is_some_and(|fault| fault.effect() == Effect::None) {
            lock(&self.free).push(word);
        }
        taken.map(|_| CopyJob { runner: from, word })
    }

    /// Waits for a copy job's outcome. If none will come, that is [`Fault::PeerLost`], and the word
    /// is not used again, since the report may only be late.
    pub fn wait(&self, copy_job: CopyJob) -> Result<Status> {
        let (task, word) = (self.region.task(), self.word(copy_job.word));
        let query = PBox::copy_query(copy_job.runner, self.region.addr() + copy_job.word as u64);
        let report = || Some(word.load(Acquire)).filter(|report| *report != 0);
        match task.wait_probing(report, || task.call(&query).map(drop)) {
            Ok(report) => {
                lock(&self.free).push(copy_job.word);
                Ok(Fault::decode(report as i32))
            }
            Err(Error::Failed(it)) if it.fault != Fault::DaemonGone => Ok(Err(Fault::PeerLost)),
            Err(error) => Err(error),
        }
    }

    fn word(&self, offset: usize) -> &AtomicU64 {
        self.region.atomic_u64(offset)
    }
}

/// An order to send `len` bytes to `to`, and then add one to the word at `counter` there.
pub(crate) fn order(to: Handle, len: usize, counter: Option<u64>) -> Order {
    Order {
        node: to.node().0.into(),
        task: to.task().0.into(),
        key: to.key().0.into(),
        to: to.addr().into(),
        len: (len as u64).into(),
        counter: counter.unwrap_or(0).into(),
        ..Order::default()
    }
}
