//! Takes operations from the tasks' ports and queues each for its destination.
//!
//! Only ports that were used lately are polled, so idle tasks cost nothing. The others' tasks
//! ring a bell, and the driver passes that on.

use mbcf_proto::layout::Descriptor;
use mbcf_proto::link::LANES;
use mbcf_proto::{Command, Endpoint, Fault, Flags, NodeId, Op, TaskId};
use mbcf_shm::port::SLOTS;
use mbcf_shm::wake::Events;

use crate::Nanos;
use crate::context::Context;
use crate::local::Local;
use crate::operation::{Operation, status_addr};
use crate::peer::PeerTable;
use crate::task::Ticket;

/// How long an idle port is still polled.
const ATTENTION: Nanos = Nanos::millis(2);

/// Where operations go.
pub(crate) struct Queues<'a> {
    pub peers: &'a mut PeerTable,
    pub local: &'a mut Local,
}

#[derive(Debug, Default)]
pub(crate) struct Intake {
    watched: Vec<TaskId>,
    /// Tasks that handed in a slot that was in use.
    pub expelled: Vec<TaskId>,
}

impl Intake {
    /// Starts polling a task's port.
    pub fn watch(&mut self, id: TaskId, cx: &mut Context) {
        let Some(task) = cx.tasks.get_mut(id) else {
            return;
        };
        task.memory.port.resting().end();
        if task.watched.replace(cx.now).is_none() {
            self.watched.push(id);
        }
    }

    /// Stops polling the ports that have been idle for `idle`. Returns whether any is left.
    pub fn rest(&mut self, idle: Nanos, cx: &mut Context) -> bool {
        self.watched.retain(|&id| {
            let Some(task) = cx.tasks.get_mut(id) else {
                return false;
            };
            if task.watched.is_some_and(|since| cx.now - since < idle) {
                return true;
            }
            let port = &task.memory.port;
            port.resting().begin();
            let has_work = task.rings.has_work(port);
            if has_work {
                port.resting().end();
            } else {
                task.watched = None;
            }
            has_work
        });
        !self.watched.is_empty()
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
            self.rest(ATTENTION, cx);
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
        let hurry = task.rings.take_hurry(&task.memory.port);
        for _ in 0..SLOTS {
            let task = cx.tasks.seated_mut(seat);
            let Some(slot) = task.rings.request(&task.memory.port) else {
                break;
            };
            if task.is_busy(slot) {
                cx.counters.tasks_expelled += 1;
                self.expelled.push(id);
                return cx.tasks.close(id);
            }
            let descriptor = task.memory.port.descriptor(slot);
            admit(Ticket { seat, slot }, &descriptor, queues, cx);
        }
        if hurry {
            queues.peers.for_busy(|peer| {
                peer.channel()
                    .into_iter()
                    .for_each(|channel| channel.hurry())
            });
        }
    }
}

#[inline]
fn admit(ticket: Ticket, descriptor: &Descriptor, queues: &mut Queues<'_>, cx: &mut Context) {
    cx.counters.operations += 1;
    let (task, node) = (cx.tasks.seated_mut(ticket.seat), NodeId(descriptor.node));
    let operation = match Operation::new(descriptor, task) {
        Ok(_) if node > NodeId::MAX => return refuse(ticket, descriptor, Fault::Unreachable, cx),
        Ok(operation) if usize::from(operation.tasks.target.lane().0) >= LANES => {
            return refuse(ticket, descriptor, Fault::NoSuchTask, cx);
        }
        Ok(operation) => operation,
        Err(fault) => return refuse(ticket, descriptor, fault, cx),
    };
    if task
        .losses
        .forbid((node, operation.tasks.target), task.rings.heard())
    {
        return refuse(ticket, descriptor, Fault::AfterLoss, cx);
    }
    task.admit(ticket.slot, operation);
    if descriptor.command & Flags::DEBUG_DISP.bits() != 0 {
        let (request, tasks) = (operation.request, operation.tasks);
        let line = format_args!(
            "sending {} from task {} to node {node} task {}: addr {:#x} len {}",
            request.command, tasks.source, tasks.target, request.addr, request.len
        );
        cx.trace.line(cx.now, line);
    }
    let endpoint = Endpoint::of(node, TaskId(descriptor.task));
    if endpoint == cx.config.endpoint {
        cx.counters.local_operations += 1;
        queues.local.flows.push(&mut cx.tasks, ticket);
    } else {
        queues
            .peers
            .get_or_add(endpoint, cx)
            .flows
            .push(&mut cx.tasks, ticket);
    }
}

#[cold]
fn refuse(ticket: Ticket, descriptor: &Descriptor, fault: Fault, cx: &mut Context) {
    let command = Command::from_word(descriptor.command).unwrap_or(Command::new(Op::Nop));
    cx.tasks.seated_mut(ticket.seat).complete(
        ticket.slot,
        Some((command, status_addr(descriptor))),
        Err(fault),
    );
    cx.tasks.touch(ticket.seat, Events::COMPLETION);
    cx.counters.count_failure(fault);
}
