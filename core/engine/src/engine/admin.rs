//! What an operator can see of an engine's tasks and of strangers, and do to a task.

use mbcf_proto::{NodeId, TaskId};

use super::{Engine, Stranger};
use crate::task::{Authority, Traffic};
use crate::{Nanos, RegionFigures, TaskFigures};

/// The state of a task.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct TaskReport {
    /// What a direct lane tells of its task too.
    pub figures: TaskFigures,
    /// It cannot be stopped, because its key is public.
    pub is_public: bool,
    /// What it has moved.
    pub traffic: Traffic,
}

impl Engine {
    /// The state of an attached task, or zeros for any other.
    pub fn task(&self, id: TaskId) -> TaskReport {
        let Some(task) = self.cx.tasks.get(id) else {
            return TaskReport::default();
        };
        TaskReport {
            figures: TaskFigures {
                regions: self.regions(id).count() as u64,
                bytes: self.regions(id).map(|region| region.len).sum(),
                under_way: task.under_way as u64,
                key: task.key.0,
                stopped_by: task.memory.gate.shut_by().map_or(0, |by| by as u32),
            },
            is_public: task.memory.gate.is_unstoppable,
            traffic: task.traffic,
        }
    }

    /// The regions of an attached task.
    pub fn regions(&self, task: TaskId) -> impl Iterator<Item = RegionFigures> {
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
