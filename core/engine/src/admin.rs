//! What an operator can see of an engine's tasks and of strangers, and do to a task.

use crate::seal::SecretId;
use mbcf_proto::layout::Rights;
use mbcf_proto::link::Address;
use mbcf_proto::{Key, NodeId, Request, TaskId};

use crate::{Engine, Nanos};

/// The most strangers that are remembered. Whoever was heard longest ago makes room.
const MAX_STRANGERS: usize = 16;

/// Who stops or resumes delivery to a task. Each must lift its own stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authority {
    /// As USER_STOP and USER_RESUME.
    User = 1,
    /// As KERNEL_STOP and KERNEL_RESUME.
    Kernel = 2,
}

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

/// One task's totals. The bytes are its data alone, with no headers or repeats.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    /// Operations that it handed in.
    pub operations: u64,
    /// Commands carried out on it.
    pub commands_served: u64,
    /// Bytes that left its memory.
    pub bytes_sent: u64,
    /// Bytes that came into it.
    pub bytes_received: u64,
}

impl Traffic {
    #[inline]
    pub(crate) fn count_operation(&mut self, request: &Request, len: u64) {
        self.operations += 1;
        self.bytes_sent += len * u64::from(request.command.op.sends_data());
        self.bytes_received += len * u64::from(request.returns_data());
    }

    #[inline]
    pub(crate) fn count_served(&mut self, request: &Request) {
        let len = u64::from(request.size);
        self.commands_served += 1;
        self.bytes_received += len * u64::from(request.command.op.sends_data());
        self.bytes_sent += len * u64::from(request.returns_data());
    }
}

/// Why a sender's frames are not for this cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// They have this version.
    Version(u8),
    /// They come from this node of another cluster.
    Cluster(NodeId),
    /// They come from this node, which has a secret that we lack, or has none although we do.
    Secret(NodeId, Option<SecretId>),
}

/// A sender of frames that were dropped as foreign.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Stranger {
    /// Where it is.
    pub address: Address,
    /// What was foreign about its last frame.
    pub mismatch: Mismatch,
    /// When that came.
    pub heard_at: Nanos,
}

#[derive(Debug, Default)]
pub(crate) struct Strangers(Vec<Stranger>);

impl Strangers {
    #[cold]
    pub fn note(&mut self, address: Address, mismatch: Mismatch, heard_at: Nanos) {
        self.0.retain(|known| known.address != address);
        if self.0.len() == MAX_STRANGERS {
            self.0.remove(0);
        }
        self.0.push(Stranger {
            address,
            mismatch,
            heard_at,
        });
    }

    /// A sound announcement has come from `address`, so its secret has been put right.
    pub fn forget(&mut self, address: Address) {
        let is_secret = |known: &Stranger| matches!(known.mismatch, Mismatch::Secret(..));
        self.0
            .retain(|known| known.address != address || !is_secret(known));
    }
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
