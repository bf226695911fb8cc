//! The tasks that an engine serves.

mod copy_job;
mod flows;
mod gate;
mod injection;
mod losses;
mod operation;
mod payload;
mod space;
mod traffic;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Release;

use mbcf_proto::layout::IN_PORT;
use mbcf_proto::{Command, Endpoint, Fault, Key, Lane, NodeId, Status, TaskId};
use mbcf_shm::Span;
use mbcf_shm::port::{EngineSide, Port, SLOTS, Slot};
use mbcf_shm::wake::Events;

use crate::guessing::Watch;
use crate::{Counters, Nanos, User};
pub(crate) use copy_job::{CopyJob, CopyJobs};
pub(crate) use flows::Flows;
pub use gate::Authority;
use gate::Gate;
pub use injection::{FailedInjection, Injection};
use losses::Losses;
pub(crate) use operation::{Operation, status_addr};
pub(crate) use payload::Payload;
pub(crate) use space::Caller;
pub use space::{AddressSpace, RegionError};
pub use traffic::Traffic;

/// All the memory that a task shares with its engine.
#[derive(Debug)]
pub(crate) struct Memory {
    pub port: Port,
    pub space: AddressSpace,
    pub gate: Gate,
}

impl Memory {
    /// The bytes at an address that the task itself gave.
    #[inline]
    pub fn local(&self, addr: u64, len: u64) -> Option<Span<'_>> {
        if addr & IN_PORT == 0 {
            self.space.own(addr, len)
        } else {
            self.port.data(addr, len)
        }
    }

    #[inline]
    pub fn status_word(&self, addr: u64) -> Option<&AtomicU32> {
        self.space.own(addr, 4)?.u32_at(0)
    }
}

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

/// The table of tasks, by seat.
#[derive(Debug)]
pub(crate) struct TaskTable {
    /// The node that they are on.
    pub node: NodeId,
    /// A command has only a shared view of the table, and COPY adds to these.
    pub copy_jobs: RefCell<CopyJobs>,
    seats: Vec<Option<Box<Task>>>,
    vacant: VecDeque<u16>,
    generation: u32,
    /// Seats with events that the driver has not been told of.
    touched: Vec<u16>,
}

impl TaskTable {
    pub fn new(node: NodeId, generation: u32) -> Self {
        Self {
            node,
            copy_jobs: RefCell::default(),
            seats: Vec::new(),
            vacant: VecDeque::new(),
            generation,
            touched: Vec::new(),
        }
    }

    /// Seats a task. The engine of a direct lane has one seat, for the lane's holder.
    pub fn insert(&mut self, engine: Endpoint, port: Port, key: Key) -> Option<TaskId> {
        let id = if engine.is_daemon() {
            let seat = self
                .vacant
                .pop_front()
                .map_or(self.seats.len(), usize::from);
            // Generation 0 is skipped so that no task is number 0, which names the daemon.
            self.generation = self.generation % 0xfff + 1;
            (seat < TaskId::SEATS).then(|| TaskId::new(Lane::DAEMON, self.generation, seat))?
        } else {
            self.seats.is_empty().then_some(engine.holder)?
        };
        self.seat(id, port, key);
        Some(id)
    }

    /// Puts a task in its seat, which must be free.
    pub fn seat(&mut self, id: TaskId, port: Port, key: Key) -> &mut Task {
        port.reset_task_queue();
        if self.seats.len() <= id.seat() {
            self.seats.resize_with(id.seat() + 1, || None);
        }
        self.seats[id.seat()].insert(Box::new(Task {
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
        }))
    }

    /// A task that is attached.
    #[inline]
    pub fn get(&self, id: TaskId) -> Option<&Task> {
        let task = self.seats.get(id.seat())?.as_deref();
        task.filter(|task| task.id == id && !task.closing)
    }

    /// A task that is attached, or that has detached and whose operations are still being sent.
    pub fn sender(&self, id: TaskId) -> Option<&Task> {
        let task = self.seats.get(id.seat())?.as_deref();
        task.filter(|task| task.id == id)
    }

    pub fn get_mut(&mut self, id: TaskId) -> Option<&mut Task> {
        let task = self.seats.get_mut(id.seat())?.as_deref_mut();
        task.filter(|task| task.id == id && !task.closing)
    }

    fn attached(&self) -> impl Iterator<Item = &Task> {
        let seated = self.seats.iter().filter_map(Option::as_deref);
        seated.filter(|task| !task.closing)
    }

    pub fn longest_peer_timeout(&self) -> Nanos {
        let timeouts = self.attached().map(|task| task.peer_timeout);
        timeouts.max().unwrap_or_default()
    }

    pub fn seats_waiting_longer_than(&self, time: Nanos) -> Vec<u16> {
        let patient = self.attached().filter(|task| task.peer_timeout > time);
        patient.map(|task| task.id.seat() as u16).collect()
    }

    /// Stops serving a task's memory. Its seat is freed when its operations have ended.
    pub fn close(&mut self, id: TaskId) {
        if let Some(task) = self.get_mut(id) {
            task.closing = true;
            self.touch(id.seat() as u16, Events::COMPLETION);
        }
    }

    /// Forgets the operations of a task that has closed, if it still has its seat. The caller must
    /// then drop every ticket for them.
    pub fn drop_operations(&mut self, id: TaskId) -> bool {
        let task = self.seats.get_mut(id.seat()).and_then(Option::as_deref_mut);
        let Some(task) = task.filter(|task| task.id == id && task.closing) else {
            return false;
        };
        task.operations.clear();
        task.under_way = 0;
        self.touch(id.seat() as u16, Events::COMPLETION);
        true
    }

    /// The task in a seat that the engine knows to be taken.
    #[inline]
    pub fn seated(&self, seat: u16) -> &Task {
        let task = self.seats[usize::from(seat)].as_deref();
        task.expect("a task keeps its seat while anything refers to it")
    }

    #[inline]
    pub fn seated_mut(&mut self, seat: u16) -> &mut Task {
        let task = self.seats[usize::from(seat)].as_deref_mut();
        task.expect("a task keeps its seat while anything refers to it")
    }

    #[inline]
    pub fn operation(&mut self, ticket: Ticket) -> (&mut Operation, &Memory) {
        self.seated_mut(ticket.seat).operation(ticket.slot)
    }

    /// Completes an operation if nothing of it is queued or unanswered.
    #[inline]
    pub fn settle(&mut self, ticket: Ticket, counters: &mut Counters) {
        let task = self.seated_mut(ticket.seat);
        let (operation, _) = task.operation(ticket.slot);
        if operation.queued || operation.unanswered > 0 {
            return;
        }
        let (request, status) = (&operation.request, operation.status);
        let word = (request.status_addr != 0).then_some((request.command, request.status_addr));
        let target = (operation.node, operation.tasks.target);
        task.operations[usize::from(ticket.slot.0)] = None;
        task.under_way -= 1;
        if let Err(fault) = status {
            counters.count_failure(fault);
        }
        if usize::from(ticket.slot.0) >= SLOTS {
            let id = task.id;
            self.copy_jobs.get_mut().arrived(id, ticket.slot, status);
        } else {
            task.complete(ticket.slot, word, status);
            if status.is_err_and(Fault::is_loss) {
                task.losses.note(target, task.rings.completed());
            }
        }
        self.touch(ticket.seat, Events::COMPLETION);
    }

    /// Ends an operation that is queued, without sending the rest of it.
    pub fn abandon(&mut self, ticket: Ticket, fault: Fault, counters: &mut Counters) {
        let (operation, _) = self.operation(ticket);
        operation.queued = false;
        operation.merge(Err(fault));
        self.settle(ticket, counters);
    }

    #[inline]
    pub fn touch(&mut self, seat: u16, events: Events) {
        let task = self.seated_mut(seat);
        let first = task.events.is_empty() && !events.is_empty();
        task.events |= events;
        if first {
            self.touched.push(seat);
        }
    }

    /// Reports each task's events, and frees the seats of tasks that have finished closing.
    #[inline]
    pub fn drain_events(&mut self, mut each: impl FnMut(&mut Task, Events)) {
        while let Some(seat) = self.touched.pop() {
            let task = self.seated_mut(seat);
            let events = std::mem::take(&mut task.events);
            each(task, events);
            if task.closing && task.under_way == 0 {
                self.seats[usize::from(seat)] = None;
                self.vacant.push_back(seat);
            }
        }
    }
}
