//! Constructors for the commands that act on a task, and for the kernel commands.
//!
//! A kernel command fails with [`Fault::Privileged`](crate::Fault::Privileged) unless its sender
//! [is privileged](crate::Task::is_privileged). Like any other, it needs the target's key.

use mbcf_proto::{Flags, Op, Order, TaskId};
use zerocopy::IntoBytes;

use super::{Data, PBox};
use crate::Handle;

impl<'a> PBox<'a> {
    /// CLOSE: tells the target, through its task queue, that the sender has finished with it.
    pub fn close(task: Handle) -> Self {
        Self::bare(Op::Close, task, 0)
    }

    /// USER_STOP: from now on, operations on the target fail as stopped. Its process runs on.
    pub fn stop(task: Handle) -> Self {
        Self::bare(Op::UserStop, task, 0)
    }

    /// USER_RESUME: undoes USER_STOP.
    pub fn resume(task: Handle) -> Self {
        Self::bare(Op::UserResume, task, 0)
    }

    /// MIGRATION: a write that passes USER_STOP, for the image of a task that is moving.
    pub fn migration(to: Handle, data: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::Migration, to, data)
    }

    /// COPY: has the target's engine carry out an order.
    pub(crate) fn copy(from: Handle, order: &'a Order) -> Self {
        Self::carrying(Op::Copy, from, order.as_bytes()).stat()
    }

    /// COPY with no data: succeeds if an order has yet to report to the sender's word at `report`.
    pub(crate) fn copy_query(task: Handle, report: u64) -> Self {
        let mut pbox = Self::bare(Op::Copy, task, 0).stat();
        pbox.descriptor.addr = report;
        pbox
    }

    /// Stands in a failure for a write that another task sent on our orders.
    pub(crate) fn relayed(to: Handle, len: usize) -> Self {
        let cure = "this stands for a copy between other tasks; start it again with the Copier";
        Self::bare(Op::Relay, to, len).require(false, cure)
    }

    /// WTASKQ, a kernel command: appends a record to the target's task queue.
    pub fn task_queue(task: Handle, record: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::TaskQueue, task, record)
    }

    /// TASK_END, a kernel command: tells the target, through its task queue, that the sender is
    /// ending.
    pub fn task_end(task: Handle) -> Self {
        Self::bare(Op::TaskEnd, task, 0)
    }

    /// KERNEL_STOP, a kernel command: a stop that USER_RESUME does not undo.
    pub fn kernel_stop(task: Handle) -> Self {
        Self::bare(Op::KernelStop, task, 0)
    }

    /// KERNEL_RESUME, a kernel command: undoes KERNEL_STOP.
    pub fn kernel_resume(task: Handle) -> Self {
        Self::bare(Op::KernelResume, task, 0)
    }

    /// K_CMP_SWAP, a kernel command: [`PBox::swap_if_zero`], even on a task that is stopped.
    pub fn kernel_swap_if_zero(at: Handle, new: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::KernelCmpSwap, at, new)
    }

    /// WRITE_CTX, a kernel command: writes at the address of `via`, but in the task `context`.
    /// That must be the task of `via`, or else share the daemon with it while it is privileged.
    pub fn write_context(via: Handle, context: TaskId, data: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::WriteCtx, via, data).third(context.0.into())
    }

    /// BLKWRITE_CTX: as [`PBox::write_context`], with the data aligned in the frame.
    pub fn block_write_context(via: Handle, context: TaskId, data: impl Into<Data<'a>>) -> Self {
        Self::carrying(Op::BlkWriteCtx, via, data).third(context.0.into())
    }

    /// ENROLL_ON_DEMAND: asks a FIFO or signal that allows it to enter the sender in its task's
    /// logical task table.
    pub fn enroll(self) -> Self {
        self.flagged(Flags::ENROLL_ON_DEMAND)
    }
}
