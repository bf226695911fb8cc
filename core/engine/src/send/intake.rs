//! Takes operations from the tasks' ports and queues each for its destination.
//!
//! Only ports that were used lately are polled, so idle tasks cost nothing. The others' tasks
//! ring a bell, and the driver passes that on.

use mbcf_proto::layout::Descriptor;
use mbcf_proto::{Command, Fault, NodeId, Op, TaskId};
use mbcf_shm::port::SLOTS;
use mbcf_shm::turn::Sequel;
use mbcf_shm::wake::Events;

use super::departure::Departures;
use super::queues::{Queues, enqueue};
use crate::Nanos;
use crate::context::Context;
use crate::guessing::Tries;
use crate::task::{Operation, Task, Ticket, status_addr};

/// How long an idle port is still polled.
const ATTENTION: Nanos = Nanos::millis(2);

#[derive(Debug, Default)]
pub(crate) struct Intake {
    watched: Vec<TaskId>,
    /// The most that a task whose requests have been taken is going to do.
    pub sequel: Sequel,
    /// Tasks that handed in a slot that was in use.
    pub expelled: Vec<TaskId>,
    pub departures: Departures,
    pub tries: Tries,
    /// For what tasks send on the orders of others, or whoever has one task's key could use up the
    /// tries of all its user's tasks.
    pub ordered_tries: Tries,
}

impl Intake {
    /// Starts polling a task's port.
    #[inline]
    pub fn watch(&mut self, task: &mut Task, now: Nanos) {
        if task.watched.replace(now).is_none() {
            task.memory.port.resting().end();
            self.watched.push(task.id);
        }
    }

    /// The tasks whose ports are polled.
    pub fn watched<'c>(&self, cx: &'c Context) -> impl Iterator<Item = &'c Task> {
        self.watched.iter().filter_map(|id| cx.tasks.get(*id))
    }

    /// Stops polling every port. Their tasks must have been told.
    pub fn forget_watched(&mut self, cx: &mut Context) {
        for id in self.watched.drain(..) {
            if let Some(task) = cx.tasks.get_mut(id) {
                task.watched = None;
            }
        }
    }

    /// Stops polling the ports that are idle.
    fn forget_idle(&mut self, cx: &mut Context) {
        self.watched.retain(|&id| {
            let Some(task) = cx.tasks.get_mut(id) else {
                return false;
            };
            if task.watched.is_some_and(|since| cx.now - since < ATTENTION) {
                return true;
            }
            let port = &task.memory.port;
            port.resting().begin();
            let is_busy = task.rings.has_work(port) || port.turns().is_awaited();
            if is_busy {
                port.resting().end();
            }
            task.watched = is_busy.then_some(cx.now);
            is_busy
        });
    }

    /// Empties the polled ports, and returns whether any held a request.
    #[inline]
    pub fn poll(&mut self, queues: &mut Queues<'_>, cx: &mut Context) -> bool {
        let (mut found, mut any_idle) = (false, false);
        for index in 0..self.watched.len() {
            let id = self.watched[index];
            let Some(task) = cx.tasks.get(id) else {
                continue;
            };
            if task.rings.has_work(&task.memory.port) {
                found = true;
                self.drain(id, queues, cx);
            } else {
                any_idle |= task
                    .watched
                    .is_some_and(|since| cx.now - since >= ATTENTION);
            }
        }
        // A lane polls its one task for good: that task is the caller, and rings no bell.
        if any_idle && cx.config.endpoint.is_daemon() {
            self.forget_idle(cx);
        }
        found
    }

    /// Empties one attached task's port.
    #[inline]
    pub fn drain(&mut self, id: TaskId, queues: &mut Queues<'_>, cx: &mut Context) {
        let seat = id.seat() as u16;
        let task = cx.tasks.seated_mut(seat);
        task.watched = task.watched.and(Some(cx.now));
        // Read first: the call to hurry is about the requests that came before it.
        let request_ack = task.rings.take_request_ack(&task.memory.port);
        self.sequel = self.sequel.max(task.memory.port.take_sequel());
        for _ in 0..SLOTS {
            let task = cx.tasks.seated_mut(seat);
            let Some(slot) = task.rings.request(&task.memory.port) else {
                break;
            };
            if task.is_busy(slot) {
                cx.counters.tasks_expelled += 1;
                self.expelled.push(id);
                return self.departures.close(id, cx);
            }
            let descriptor = task.memory.port.descriptor(slot);
            let ticket = Ticket { seat, slot };
            if let Err(fault) = admit(ticket, &descriptor, queues, &mut self.tries, cx) {
                refuse(ticket, &descriptor, fault, cx);
            }
        }
        if request_ack {
            queues.peers.for_busy(|peer| {
                peer.channel()
                    .into_iter()
                    .for_each(|channel| channel.request_ack())
            });
        }
    }
}

#[inline]
fn admit(
    ticket: Ticket,
    descriptor: &Descriptor,
    queues: &mut Queues<'_>,
    tries: &mut Tries,
    cx: &mut Context,
) -> Result<(), Fault> {
    cx.counters.operations += 1;
    let task = cx.tasks.seated_mut(ticket.seat);
    let operation = Operation::new(descriptor, task)?;
    let target = (operation.node, operation.tasks.target);
    if task.losses.forbid(target, task.rings.heard()) {
        return Err(Fault::AfterLoss);
    }
    task.traffic
        .count_operation(&operation.request, operation.bytes());
    enqueue(ticket, operation, queues, tries, cx)
}

#[cold]
fn refuse(ticket: Ticket, descriptor: &Descriptor, fault: Fault, cx: &mut Context) {
    let command = Command::from_word(descriptor.command).unwrap_or(Command::new(Op::Nop));
    let task = cx.tasks.seated_mut(ticket.seat);
    let word = (command, status_addr(descriptor));
    task.complete(ticket.slot, Some(word), Err(fault));
    // There may be room for the next operation, and that may be the flag for this one.
    if fault == Fault::TooManyPeers {
        let target = (NodeId(descriptor.node), TaskId(descriptor.task));
        task.losses.note(target, task.rings.completed());
    }
    cx.tasks.touch(ticket.seat, Events::COMPLETION);
    cx.counters.count_failure(fault);
}
