//! Commands that act on a task, not on its regions: its queue, STOP and RESUME, and CTX.

use mbcf_proto::layout::RecordHeader;
use mbcf_proto::{Fault, Op, TaskId};
use mbcf_shm::wake::Events;

use super::{Arrival, Call, Outcome};
use crate::task::{Authority, Task, TaskTable};

/// For a kernel command or a stopped target: the task that the command may act on.
#[cold]
pub(crate) fn screen<'a>(
    tasks: &'a TaskTable,
    target: &'a Task,
    arrival: &Arrival<'_>,
) -> Result<&'a Task, Fault> {
    let (op, context) = (arrival.request.command.op, TaskId(arrival.request.context));
    match op {
        Op::TaskQueue if arrival.tasks.source == TaskId::SERVICE => Ok(target),
        // This is how `mbcfctl ping` reaches a node.
        Op::Nop if target.id == TaskId::SERVICE => Ok(target),
        _ if target.id == TaskId::SERVICE => Err(Fault::NoSuchTask),
        // A frame cannot prove who sent it, so only a privileged task's key opens other tasks.
        _ if op.has_context() && context != target.id && !target.privileged => {
            Err(Fault::Privileged)
        }
        _ if op.has_context() => tasks
            .get(context)
            .filter(|task| task.id != TaskId::SERVICE)
            .ok_or(Fault::NoSuchTask),
        Op::UserStop | Op::UserResume => Ok(target),
        Op::Migration if target.memory.gate.shut_by() == Some(Authority::User) => Ok(target),
        // This only asks about an order that was taken before the stop.
        Op::Copy if arrival.request.len == 0 => Ok(target),
        _ if op.is_kernel() => Ok(target),
        _ => Err(Fault::Stopped),
    }
}

/// The four STOP and RESUME commands.
#[cold]
pub(super) fn switch<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    let (op, gate) = (call.request.command.op, &call.target.gate);
    if gate.is_unstoppable {
        return Err(Fault::NoRights);
    }
    let by = if op.is_kernel() {
        Authority::Kernel
    } else {
        Authority::User
    };
    gate.set(by, matches!(op, Op::UserStop | Op::KernelStop));
    Ok(call.success(Events::empty()))
}

/// WTASKQ, CLOSE and TASK_END each leave a record in the task's queue.
#[cold]
pub(super) fn enqueue<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    let header = RecordHeader {
        ltask: match call.request.command.op {
            Op::Close => RecordHeader::CLOSED,
            Op::TaskEnd => RecordHeader::ENDED,
            _ => RecordHeader::ENROLL,
        },
        ..call.record_header(call.data.len(), false)
    };
    call.target
        .port
        .task_queue()?
        .push_record(&header, call.data)?;
    Ok(call.success(Events::QUEUE))
}
