//! The tasks that an engine serves.

mod copy_job;
mod flows;
mod gate;
mod injection;
mod losses;
mod memory;
mod operation;
mod payload;
mod space;
mod table;
mod traffic;

use std::sync::atomic::Ordering::Release;

use mbcf_proto::{Command, Key, Status, TaskId};
use mbcf_shm::port::{EngineSide, Port, Slot};
use mbcf_shm::wake::Events;

use crate::guessing::Watch;
use crate::{Nanos, User};
pub(crate) use copy_job::{CopyJob, CopyJobs};
pub(crate) use flows::Flows;
pub use gate::Authority;
use gate::Gate;
pub use injection::{FailedInjection, Injection};
use losses::Losses;
pub(crate) use memory::Memory;
pub(crate) use operation::{Operation, status_addr};
pub(crate) use payload::Payload;
pub(crate) use space::Caller;
pub use space::{AddressSpace, RegionError};
pub(crate) use table::TaskTable;
pub use traffic::Traffic;

#[derive(Debug)]
pub(crate) struct Task {
    pub id: TaskId,
    pub key: Key,
    pub user: User,
    /// There is none until a peer sends a wrong key.
    pub watch: Option<Box<Watch>>,
    /// It may send kernel commands.
    pub privileged: bool,
    /// How long it waits for a silent peer, or 0 for the usual time.
    pub peer_timeout: Nanos,
    pub memory: Memory,
    pub rings: EngineSide,
    pub losses: Losses,
    pub failed_injections: Vec<FailedInjection>,
    /// By slot, with those of its copy jobs after the port's. It grows as higher slots are used.
    operations: Vec<Option<Operation>>,
    pub under_way: usize,
    pub traffic: Traffic,
    /// It has detached, and stays only until its operations have ended.
    pub closing: bool,
    /// When it last handed in a request, while its port is being polled.
    pub watched: Option<Nanos>,
    /// What has happened to it since the driver was last told.
    events: Events,
}

impl Task {
    fn new(id: TaskId, port: Port, key: Key) -> Self {
        Self {
            id,
            key,
            user: User::default(),
            watch: None,
            privileged: false,
            peer_timeout: Nanos(0),
            memory: Memory {
                port,
                space: AddressSpace::default(),
                gate: Gate::default(),
            },
            rings: EngineSide::default(),
            losses: Losses::default(),
            failed_injections: Vec::new(),
            operations: Vec::new(),
            under_way: 0,
            traffic: Traffic::default(),
            closing: false,
            watched: None,
            events: Events::empty(),
        }
    }

    /// Takes in an operation. Its slot must be free.
    #[inline]
    pub fn admit(&mut self, slot: Slot, operation: Operation) {
        if self.operations.len() <= usize::from(slot.0) {
            self.operations.resize(usize::from(slot.0) + 1, None);
        }
        self.operations[usize::from(slot.0)] = Some(operation);
        self.under_way += 1;
    }

    #[inline]
    pub fn is_busy(&self, slot: Slot) -> bool {
        matches!(self.operations.get(usize::from(slot.0)), Some(Some(_)))
    }

    /// An operation that is under way, and the memory it refers to.
    #[inline]
    pub fn operation(&mut self, slot: Slot) -> (&mut Operation, &Memory) {
        let operation = self.operations[usize::from(slot.0)].as_mut();
        (
            operation.expect("flows and channels hold only live slots"),
            &self.memory,
        )
    }

    /// As [`Task::operation`], to look at.
    pub fn peek(&self, slot: Slot) -> Option<&Operation> {
        self.operations.get(usize::from(slot.0))?.as_ref()
    }

    /// Gives a slot back, storing the status word first if there is one.
    #[inline]
    pub fn complete(&mut self, slot: Slot, word: Option<(Command, u64)>, status: Status) {
        if let Some((command, addr)) = word
            && (status.is_err() || command.reports_success())
            && let Some(word) = self.memory.status_word(addr)
        {
            let value = status.map_or_else(|fault| fault.status_word(command.op), u32::cast_signed);
            word.store(value.cast_unsigned(), Release);
        }
        self.rings.complete(&self.memory.port, slot, status);
    }
}

/// Names an operation among those of all tasks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    pub seat: u16,
    pub slot: Slot,
}
