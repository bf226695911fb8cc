//! A FIFO record that takes no slot.

use mbcf_proto::{Command, Fault, Flags, Key, NodeId, Op, Request, TaskId};

/// A record for [`Engine::inject`](crate::Engine::inject).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Injection {
    /// The target's node.
    pub node: NodeId,
    /// The target.
    pub task: TaskId,
    /// Its key.
    pub key: Key,
    /// The address of its FIFO.
    pub fifo: u64,
    /// The bytes of the record.
    pub len: u32,
    /// Whether it has TASK_WAKEUP.
    pub wakes: bool,
}

/// A record that was refused, or lost with its channel.
#[derive(Clone, Debug)]
pub struct FailedInjection {
    /// Where it was going.
    pub injection: Injection,
    /// Its bytes.
    pub data: Vec<u8>,
    /// Why it failed.
    pub fault: Fault,
}

impl Injection {
    #[inline(always)]
    pub(crate) fn request(&self) -> Request {
        let mut command = Command::new(Op::Fifo);
        command.flags.set(Flags::TASK_WAKEUP, self.wakes);
        Request {
            addr: self.fifo,
            len: self.len.into(),
            size: self.len,
            ..Request::new(command)
        }
    }
}
