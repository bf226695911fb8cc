//! A task whose gate is shut, so that its memory can be copied.

use std::time::Duration;

use mbcf_user::{Handle, PBox, Task, raw};
use mdir::Party;

use crate::{Error, Result};

/// How long a direct lane stays after its task has gone. An operation that met the lane's end would
/// have an unknown outcome, so it must first refuse all that followers sent before they knew.
pub(crate) const LINGER: Duration = Duration::from_secs(1);

/// Dropping it lets the task go on, unless it `stays`.
#[derive(Debug)]
pub(crate) struct Frozen {
    pub task: Task,
    /// Another copy runs, or may.
    pub stays: bool,
}

impl Frozen {
    /// From the moment this returns, operations on the task are refused with no effect.
    pub fn begin(task: &Task) -> Result<Self> {
        check_movable(task)?;
        // The task's own operations may still be bringing results into its regions.
        task.fence()?;
        if !raw::freeze(task)? {
            return Err(Error::Moving);
        }
        let (task, stays) = (task.clone(), false);
        let frozen = Self { task, stays };
        shut(&frozen.task)?;
        Ok(frozen)
    }

    /// Ends the task, whose copy has taken its place.
    pub fn retire(&mut self) {
        self.stays = true;
        // But for the wait, which times out, each step fails only if the task has ended already.
        _ = self.task.directory().resign();
        if self.task.is_direct() {
            _ = self.task.wait_until(LINGER, || false);
        }
        _ = self.task.clone().close();
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        if !self.stays {
            // These fail only if the task has ended.
            _ = open(&self.task);
            _ = raw::thaw(&self.task);
        }
    }
}

/// A copy would accept a signal and run nothing for it, or another signal's handler.
pub(crate) fn check_movable(task: &Task) -> Result<()> {
    match raw::has_signals(task)? {
        true => Err(Error::HasSignal),
        false => Ok(()),
    }
}

pub(crate) fn shut(task: &Task) -> mbcf_user::Result<()> {
    task.call(&PBox::stop(gate(party(task), task))).map(drop)
}

pub(crate) fn open(task: &Task) -> mbcf_user::Result<()> {
    task.call(&PBox::resume(gate(party(task), task))).map(drop)
}

/// One of the copies of `task`, which all have its key.
pub(crate) fn gate(copy: Party, task: &Task) -> Handle {
    Handle::new(copy.node, copy.task, task.key(), 0, 0)
}

pub(crate) fn party(task: &Task) -> Party {
    Party {
        node: task.node(),
        task: task.id(),
    }
}

/// The same memory in another copy of a task.
pub(crate) fn relocate(handle: Handle, to: Party) -> Handle {
    Handle::new(to.node, to.task, handle.key(), handle.addr(), handle.size())
}

pub(crate) fn is_in(handle: Handle, task: Party) -> bool {
    relocate(handle, task) == handle
}
