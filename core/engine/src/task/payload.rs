//! The data of a long frame, which stays in its task's memory until the frame is acknowledged.

use mbcf_proto::{Serial, TaskId};

use crate::task::Caller;

/// It is looked up at each use, so memory that has been revoked is never touched.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Payload {
    pub task: TaskId,
    pub addr: u64,
    pub len: u32,
    /// Who must have the right to read it, unless it is the task's own to send.
    pub reader: Option<Caller>,
    /// The number of the request that it belongs to, or that it answers.
    pub number: Serial,
}

impl Payload {
    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// Whether the kernel may go on reading it until it is acknowledged. That is so for what a task
    /// sends itself. What a peer reads must not show what the task writes there after revoking it.
    pub fn may_be_lent(&self) -> bool {
        self.reader.is_none()
    }
}
