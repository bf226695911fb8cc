//! A task: the far side of a port, and the memory that it has exported.

use std::collections::BTreeMap;

use mbcf_proto::layout::{Descriptor, IN_PORT};
use mbcf_proto::{Command, Flags, Key, NodeId, Op, Status, TaskId};
use mbcf_shm::port::{Port, SLOTS, Slot, TaskSide};
use mbcf_shm::{Block, Span};

/// Names an operation that was submitted.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub(crate) task: usize,
    pub(crate) number: usize,
}

/// A task of the cluster.
pub struct Task {
    /// Its host.
    pub host: usize,
    /// Its node.
    pub node: NodeId,
    /// Its number.
    pub id: TaskId,
    /// Its key.
    pub key: Key,
    /// Its port.
    pub port: Port,
    /// Whether it has not been killed.
    pub is_alive: bool,
    pub(crate) regions: BTreeMap<u64, Block>,
    pub(crate) outcomes: Vec<Option<Status>>,
    /// Its place in the rings.
    pub side: TaskSide,
    /// The operation in each slot that is in use.
    in_use: BTreeMap<u16, usize>,
    free: Vec<u16>,
}

impl Task {
    pub(crate) fn new(host: usize, node: NodeId, id: TaskId, key: Key, port: Port) -> Self {
        Self {
            host,
            node,
            id,
            key,
            port,
            is_alive: true,
            regions: BTreeMap::new(),
            outcomes: Vec::new(),
            side: TaskSide::default(),
            in_use: BTreeMap::new(),
            free: (0..SLOTS as u16).rev().collect(),
        }
    }

    /// A descriptor for an operation on this task.
    pub fn target(&self, op: Op, flags: Flags, addr: u64, len: u64) -> Descriptor {
        Descriptor {
            command: Command {
                op,
                flags,
                level: 0,
            }
            .word(),
            node: self.node.0,
            task: self.id.0,
            key: self.key.0,
            addr,
            len,
            ..Descriptor::default()
        }
    }

    /// The memory at a local address, even if it has been revoked.
    pub fn memory(&self, addr: u64, len: usize) -> Span<'_> {
        let span = if addr & IN_PORT == 0 {
            let region = self.regions.range(..=addr).next_back();
            region.and_then(|(start, block)| block.span().get((addr - start) as usize, len))
        } else {
            self.port.data(addr, len as u64)
        };
        span.expect("the task has memory there")
    }

    /// A copy of the bytes at a local address.
    pub fn read(&self, addr: u64, len: usize) -> Vec<u8> {
        self.memory(addr, len).source().to_vec()
    }

    /// The 32-bit word at a local address.
    pub fn word(&self, addr: u64) -> u32 {
        self.memory(addr, 4).source().value(0).unwrap()
    }

    /// Stores bytes at a local address.
    pub fn write(&self, addr: u64, bytes: &[u8]) {
        self.memory(addr, bytes.len()).write(bytes);
    }

    /// How many of its operations have not ended.
    pub fn pending(&self) -> usize {
        self.in_use.len()
    }

    pub(crate) fn submit(&mut self, descriptor: &Descriptor) -> usize {
        let slot = self.free.pop().expect("a slot is free");
        self.in_use.insert(slot, self.outcomes.len());
        self.outcomes.push(None);
        self.port.describe(Slot(slot), descriptor);
        self.side.submit(&self.port, &[Slot(slot)]);
        self.outcomes.len() - 1
    }

    pub(crate) fn reap(&mut self) {
        while let Some((Slot(slot), status)) = self.side.completion(&self.port) {
            let number = self
                .in_use
                .remove(&slot)
                .expect("an operation completes once");
            self.outcomes[number] = Some(status);
            self.free.push(slot);
        }
    }
}
