//! What becomes of operations that fail after `mbcf_send` has returned.
//!
//! One with a status word has told the program, and is forgotten. Of the others, the first is kept
//! for the next fence. If one was lost, the next send to its target may be the flag for its data,
//! so that send is refused. The program then knows, and later ones go ahead.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard};

use mbcf_user::raw::{self, lock};
use mbcf_user::{Failure, Fault, NodeId, PBox, Task, TaskId};

use crate::error::{Error, Result};

pub(crate) struct Failures {
    task: Task,
    /// The engine refuses what follows a loss only until the failure is taken from the task. So
    /// that is never done between a sender's look at `Unreported::lost` and its send.
    sending: RwLock<()>,
    unreported: Mutex<Unreported>,
}

#[derive(Default)]
struct Unreported {
    first: Option<String>,
    count: u64,
    /// Something has been sent that no status word would tell of.
    possible: bool,
    lost: HashSet<(NodeId, TaskId)>,
}

impl Failures {
    pub fn new(task: Task) -> Self {
        Self {
            task,
            sending: RwLock::default(),
            unreported: Mutex::default(),
        }
    }

    /// A permit to send `chain`, which holds until it is dropped.
    #[inline]
    pub fn admit(&self, chain: &[PBox<'_>]) -> Result<RwLockReadGuard<'_, ()>> {
        if raw::has_failures(&self.task)
            && let Ok(_alone) = self.sending.try_write()
            && let Some(failure) = raw::take_failures(&self.task)
        {
            self.note(&failure);
        }
        let permit = self.sending.read().unwrap_or_else(PoisonError::into_inner);
        let Unreported { lost, possible, .. } = &mut *lock(&self.unreported);
        *possible |= chain.iter().any(|pbox| pbox.status_addr().is_none());
        let before = lost.len();
        if before > 0 {
            chain.iter().for_each(|pbox| _ = lost.remove(&target(pbox)));
        }
        match lost.len() == before {
            true => Ok(permit),
            false => Err(Error::new(Fault::AfterLoss)),
        }
    }

    /// Takes in a failure, and those listed with it.
    pub fn note(&self, failure: &Failure) {
        let mut unreported = lock(&self.unreported);
        // Of those that the task had no room to list, nothing is known but their number.
        unreported.count += u64::from(unreported.possible) * failure.unlisted;
        for Failure { fault, request, .. } in [failure].into_iter().chain(&failure.others) {
            let is_reported = request.status_addr().is_some();
            if !is_reported {
                unreported.count += 1;
                let describe = || format!("{request} failed: {fault}");
                unreported.first.get_or_insert_with(describe);
            }
            match (fault.is_loss() || *fault == Fault::AfterLoss, is_reported) {
                (true, true) => _ = unreported.lost.remove(&target(request)),
                (true, false) => _ = unreported.lost.insert(target(request)),
                (false, _) => {}
            }
        }
    }

    /// What to tell the program after a fence that ended as `fenced`.
    pub fn report(&self, fenced: mbcf_user::Result<()>) -> Result<()> {
        match fenced {
            Err(mbcf_user::Error::Failed(failure)) => self.note(&failure),
            other => other?,
        }
        let Unreported { first, count, .. } = std::mem::take(&mut *lock(&self.unreported));
        match (first, count) {
            (_, 0) => Ok(()),
            (None, _) => Err(Error::new(format_args!(
                "{count} operations failed, too many to keep; give each a status word to learn why"
            ))),
            (Some(first), 1) => Err(Error::new(first)),
            (Some(first), _) => Err(Error::new(format!("{first} ({} more failed)", count - 1))),
        }
    }
}

fn target(pbox: &PBox<'_>) -> (NodeId, TaskId) {
    (pbox.target().node(), pbox.target().task())
}
