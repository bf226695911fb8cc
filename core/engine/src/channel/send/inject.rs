//! Records that a lane's task writes straight into a frame.
//!
//! Such a record has no slot, and nobody hears of its success. Its frame is its only copy, and is
//! kept until the peer has accounted for it, so that a record that fails can be given back.

use mbcf_proto::body::{Item, Tasks};
use mbcf_proto::{Fault, Flags, Request, Serial};
use mbcf_shm::Span;
use mbcf_shm::wake::Events;

use crate::channel::Channel;
use crate::context::Context;
use crate::task::{FailedInjection, Injection};
use crate::transport::{Draft, Origin};

impl Channel {
    /// Makes a frame of one command, whose data `fill` writes. Returns false if that would not be the
    /// next frame to leave, or the command does not fit.
    #[inline(always)]
    pub fn inject(
        &mut self,
        (tasks, request): (&Tasks, &Request),
        fill: impl FnOnce(Span<'_>),
        cx: &mut Context,
    ) -> bool {
        let needed = request.overhead(false) + request.data_len().next_multiple_of(4);
        if self.sender.has_unsent()
            || self.unacked.has_deferred()
            || !self.unacked.admits(request)
            || needed > Draft::capacity(self.sender.frame_size())
        {
            return false;
        }
        self.sender
            .start(&mut cx.pool, tasks, Origin::Request, self.done);
        let draft = self.sender.keep_for(self.unacked.next_number());
        fill(draft.add_unfilled(tasks, request).into());
        self.unacked.record(None, request);
        true
    }

    /// Gives back the records that are not accounted for, and whose number `is_chosen`.
    #[cold]
    pub(in crate::channel) fn fail_injected(
        &self,
        is_chosen: impl Fn(Serial) -> bool,
        fault: Fault,
        cx: &mut Context,
    ) {
        let is_open = |number| !self.unacked.first_number().is_after(number);
        for (number, draft) in self.sender.kept() {
            if let Some(Ok(Item::Request(request, data))) = draft.body().next()
                && is_open(number)
                && is_chosen(number)
                && let Some(task) = cx.tasks.get_mut(cx.config.endpoint.holder)
            {
                let tasks = draft.first_tasks();
                let injection = Injection {
                    node: self.peer.node,
                    task: tasks.target,
                    key: tasks.target_key,
                    fifo: request.addr,
                    len: request.size,
                    wakes: request.command.flags.contains(Flags::TASK_WAKEUP),
                };
                task.failed_injections.push(FailedInjection {
                    injection,
                    data: data.to_vec(),
                    fault,
                });
                let seat = task.id.seat() as u16;
                cx.tasks.touch(seat, Events::COMPLETION);
                cx.counters.count_failure(fault);
            }
        }
    }
}
