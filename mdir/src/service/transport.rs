//! Carries messages between daemons, as WTASKQ from one service task to another.

use std::collections::VecDeque;

use mbcf_engine::Engine;
use mbcf_proto::layout::Descriptor;
use mbcf_proto::{Command, Flags, NodeId, Op, TaskId};
use mbcf_shm::port::{Port, STAGING, STAGING_ADDR, Slot, TaskSide};
use mbcf_shm::queue::record_size;

use crate::MAX_MESSAGE;

/// How many messages can be under way. Each slot has its own share of the staging area.
const SLOTS: u16 = (STAGING / MAX_MESSAGE) as u16;

pub(super) struct Transport {
    port: Port,
    rings: TaskSide,
    free: Vec<Slot>,
    /// At most one for each node.
    backlog: VecDeque<(NodeId, Vec<u8>)>,
}

impl Transport {
    pub fn attach(engine: &mut Engine, port: Port) -> Self {
        engine.attach_service(port.clone());
        Self {
            port,
            rings: TaskSide::default(),
            free: (0..SLOTS).rev().map(Slot).collect(),
            backlog: VecDeque::new(),
        }
    }

    pub fn post(&mut self, to: NodeId, message: Vec<u8>) {
        self.backlog.push_back((to, message));
    }

    /// Hands what has been posted to the engine, as far as there are slots.
    pub fn flush(&mut self, engine: &mut Engine) {
        while let Some(&slot) = self.free.last()
            && let Some((to, message)) = self.backlog.pop_front()
        {
            self.free.pop();
            let descriptor = Descriptor {
                command: Command::new(Op::TaskQueue).word() | Flags::STAT.bits(),
                node: to.0,
                task: TaskId::SERVICE.0,
                len: message.len() as u64,
                data: STAGING_ADDR + (slot.index() * MAX_MESSAGE) as u64,
                ..Descriptor::default()
            };
            let room = self.port.data(descriptor.data, MAX_MESSAGE as u64);
            room.inspect(|room| room.write(message.as_slice()));
            self.port.describe(slot, &descriptor);
            self.rings.submit(&self.port, &[slot]);
            engine.watch(TaskId::SERVICE);
        }
    }

    /// The node of the next message that has ended, and whether it was delivered.
    pub fn receipt(&mut self) -> Option<(NodeId, bool)> {
        let (slot, status) = self.rings.completion(&self.port)?;
        self.free.push(slot);
        Some((NodeId(self.port.descriptor(slot).node), status.is_ok()))
    }

    /// The next message that has come, and its sender.
    pub fn receive(&mut self) -> Option<(NodeId, Vec<u8>)> {
        let queue = self.port.task_queue().ok()?;
        let (header, data) = queue.peek_record().ok()?;
        let mut message = vec![0; data.len()];
        data.read(0, &mut message);
        queue.consume(record_size(message.len()));
        Some((NodeId(header.node), message))
    }
}
