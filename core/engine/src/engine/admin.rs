//! What an operator can see of an engine's tasks and of strangers, and do to a task.

use mbcf_proto::layout::Rights;
use mbcf_proto::{Key, NodeId, TaskId};

use super::{Engine, Stranger};
use crate::Nanos;
use crate::task::{Authority, Traffic};

/// The state of a task.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TaskReport {
    /// Its key.
    pub key: Key,
    /// The highest authority that has stopped delivery to it.
    pub stopped_by: Option<Authority>,
    /// It cannot be stopped, because its key is public.
    pub is_public: bool,
    /// Its operations that have not ended.
    pub under_way: usize,
    /// What it has moved.
    pub traffic: Traffic,
}

impl Engine {
    /// The state of an attached task.
    pub fn task(&self, task: TaskId) -> Option<TaskReport> {
        self.cx.tasks.get(task).map(|task| TaskReport {
            key: task.key,
            stopped_by: task.memory.gate.shut_by(),
            is_public: task.memory.gate.is_unstoppable,
            under_way: task.under_way,
            traffic: task.traffic,
        })
    }

    /// The address, length and rights of each region of an attached task.
    pub fn regions(&self, task: TaskId) -> impl Iterator<Item = (u64, u64, Rights)> {
        let task = self.cx.tasks.get(task);
        task.into_iter().flat_map(|task| task.memory.space.list())
    }

    /// Stops or resumes delivery to a task, as a command from that authority would.
    pub fn set_stopped(&mut self, task: TaskId, by: Authority, stopped: bool) {
        if let Some(task) = self.cx.tasks.get(task) {
            task.memory.gate.set(by, stopped);
        }
    }

    /// Whether a node that was announced has missed its last few announcements.
    pub fn is_silent(&self, node: NodeId, now: Nanos) -> bool {
        self.discovery.is_silent(node, now)
    }

    /// The last few senders of another version, cluster or secret.
    pub fn strangers(&self) -> &[Stranger] {
        &self.strangers.0
    }
}
