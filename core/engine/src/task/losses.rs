//! The targets to which a task has lost operations without knowing it yet.
//!
//! A new channel would carry the task's next operation as if nothing had happened, and that may be
//! the flag for the data that was lost. So operations to such a target are refused until one comes
//! from a task that has heard of the loss.

use mbcf_proto::{NodeId, Serial, TaskId};
use mbcf_shm::port::SLOTS;
use rustc_hash::FxHashSet;

#[derive(Debug, Default)]
pub(crate) struct Losses {
    /// When it is full, it stands for every target.
    targets: FxHashSet<(NodeId, TaskId)>,
    /// The task's count of completions, up to and with the latest loss.
    completed: Serial,
}

impl Losses {
    #[cold]
    pub fn note(&mut self, target: (NodeId, TaskId), completed: Serial) {
        if self.targets.len() < SLOTS {
            self.targets.insert(target);
        }
        self.completed = completed;
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    /// Whether to refuse an operation whose author had `heard` of that many completions.
    #[inline]
    pub fn forbid(&mut self, target: (NodeId, TaskId), heard: Serial) -> bool {
        if self.targets.is_empty() {
            return false;
        }
        if !self.completed.is_after(heard) {
            self.targets.clear();
        }
        self.targets.len() == SLOTS || self.targets.contains(&target)
    }
}
