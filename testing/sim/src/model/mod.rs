//! What the guide says that each command does, on plain vectors and one whole operation at a time.

mod memory;
mod queue;
mod signal;
mod status;

use std::collections::BTreeMap;

use mbcf_proto::layout::{Invocation, Rights};
use mbcf_proto::{Fault, Flags, Op};

pub use memory::Memory;
pub use queue::Queue;
pub use signal::Signal;
pub use status::status_word;

/// An operation, with its data.
#[derive(Clone)]
pub struct Action {
    pub op: Op,
    pub flags: Flags,
    pub addr: u64,
    pub len: usize,
    pub addr2: u64,
    pub addr3: u64,
    pub data: Vec<u8>,
}

/// The STAT value of a success, and the data that comes back.
pub type Answer = Result<(u32, Vec<u8>), Fault>;

/// The part of a target that one sender uses.
#[derive(Default)]
pub struct Model {
    /// The sender's node and task.
    pub sender: (u32, u32),
    pub memory: Memory,
    pub queues: BTreeMap<u64, Queue>,
    pub signals: BTreeMap<u64, Signal>,
    pub invocations: Vec<Invocation>,
    pub blocks_signals: bool,
}

impl Model {
    /// The handlers that every target has registered.
    pub const HANDLERS: u32 = 3;

    pub fn apply(&mut self, action: &Action) -> Answer {
        let Action { op, addr, len, .. } = *action;
        let count = Ok((len.max(1) as u32, Vec::new()));
        match op {
            Op::Nop => Ok((1, Vec::new())),
            Op::Read => Ok((1, self.memory.at(addr, len, Rights::READ)?.to_vec())),
            Op::Write | Op::BlkWrite | Op::Migration => self.memory.write(action).and(count),
            Op::WriteFlag | Op::WriteAdd => self.memory.write_and_announce(action).and(count),
            Op::Logical => self.memory.combine(action).and(count),
            Op::Swap | Op::CmpSwap | Op::CmpSwapAny | Op::FetchAdd => {
                Ok((1, self.memory.exchange(action)?))
            }
            Op::ZbufPack | Op::ZbufPack24 => Ok((self.memory.draw(action)?, Vec::new())),
            Op::StreamRead if len == 0 => Err(Fault::BadLength),
            Op::StreamRead => self
                .queue(addr)?
                .take(len)
                .map(|bytes| (bytes.len() as u32, bytes)),
            _ if op.is_kernel() => Err(Fault::Privileged),
            _ if op.is_record() && len > 65_536 => Err(Fault::BadLength),
            Op::Signal => Ok((self.raise(action)?, Vec::new())),
            _ if op.is_record() => {
                let (sender, queue) = (self.sender, self.queue(addr)?);
                let bytes = match op.is_fifo() {
                    true => record(sender, queue.enrols, action.flags, &action.data),
                    false => action.data.clone(),
                };
                queue.append(op, bytes).and(count)
            }
            _ => Err(Fault::Unsupported),
        }
    }

    fn queue(&mut self, addr: u64) -> Result<&mut Queue, Fault> {
        if !addr.is_multiple_of(16) {
            return Err(Fault::Misaligned);
        }
        self.queues.get_mut(&addr).ok_or(Fault::NotInitialised)
    }
}

/// The guide's `ltask, pnode, ptask, len, data`.
fn record((node, task): (u32, u32), enrols: bool, flags: Flags, data: &[u8]) -> Vec<u8> {
    let ltask: i32 = if enrols && flags.contains(Flags::ENROLL_ON_DEMAND) {
        -2
    } else {
        -1
    };
    let header = [ltask.cast_unsigned(), node, task, data.len() as u32];
    [header.map(u32::to_ne_bytes).as_flattened(), data].concat()
}
