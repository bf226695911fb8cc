//! All of an engine's tasks.

use std::cell::RefCell;
use std::collections::VecDeque;

use mbcf_proto::layout::Rights;
use mbcf_proto::{Endpoint, Fault, Key, Lane, NodeId, TaskId};
use mbcf_shm::Source;
use mbcf_shm::port::{Port, SLOTS};
use mbcf_shm::wake::Events;

use super::{CopyJobs, Memory, Operation, Payload, Task, Ticket};
use crate::{Counters, Nanos};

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
        self.seats[id.seat()].insert(Box::new(Task::new(id, port, key)))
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

    /// A long frame's data, or `None` if they have gone.
    pub fn resolve(&self, payload: &Payload) -> Option<Source<'_>> {
        let len = payload.len.into();
        let span = match payload.reader {
            None => self.sender(payload.task)?.memory.local(payload.addr, len),
            Some(_) => {
                let space = &self.get(payload.task)?.memory.space;
                let found = space.exported(payload.addr, len, Rights::READ, || payload.reader);
                found.ok()
            }
        };
        span.map(|span| span.source())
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
