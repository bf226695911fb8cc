//! What a channel's peer is refused for the sake of everybody else.

use mbcf_proto::body::Tasks;
use mbcf_proto::{Fault, Serial, TaskId};

use crate::channel::Channel;
use crate::context::Context;
use crate::serve::Arrival;
use crate::task::Task;

impl Channel {
    /// Why a command is not even to be looked at, if that is so.
    #[inline]
    pub(in crate::channel) fn objection(
        &self,
        arrival: &Arrival<'_>,
        cx: &Context,
    ) -> Option<Fault> {
        if cx.now < cx.alarms_end && self.is_barred(arrival.tasks, cx) {
            Some(Fault::Throttled)
        } else if cx.reassembly >= cx.limits.reassembly && self.responder.needs_room(arrival) {
            Some(Fault::Overloaded)
        } else {
            None
        }
    }

    #[cold]
    fn is_barred(&self, tasks: &Tasks, cx: &Context) -> bool {
        let watch = cx.tasks.get(tasks.target).and_then(|it| it.watch.as_ref());
        watch.is_some_and(|watch| watch.bars(self.suspected_at, cx.now))
    }

    /// Looks into a command that was tried and failed. Its fault cannot tell whether it was a
    /// guess, since a later part of an operation is Interrupted for any reason.
    #[cold]
    pub(in crate::channel) fn look_for_guess(&mut self, tasks: &Tasks, cx: &mut Context) {
        let target = cx.tasks.get_mut(tasks.target);
        // Everybody knows the key of the daemon's own task.
        let is_guess = |it: &&mut Task| it.key != tasks.target_key && it.id != TaskId::SERVICE;
        let Some(target) = target.filter(is_guess) else {
            return;
        };
        let watch = target.watch.get_or_insert_default();
        if watch.note(tasks.target_key, cx.now) {
            self.suspected_at = cx.now;
        }
        if let Some(end) = watch.alarm_ends() {
            if cx.alarms_end <= cx.now {
                log::warn!("{} is guessing the key of task {}", self.peer, target.id);
            }
            cx.alarms_end = cx.alarms_end.max(end);
        }
    }

    /// Early frames get half of the memory. Dropping one costs only a repeat.
    #[inline]
    pub(in crate::channel) fn has_room_for(&self, seq: Serial, cx: &Context) -> bool {
        cx.reassembly < cx.limits.reassembly / 2 || !seq.is_after(self.receiver.next())
    }

    /// Brings the engine's count of reassembly memory up to date with this channel's.
    #[inline]
    pub(in crate::channel) fn count_reassembly(&mut self, cx: &mut Context) {
        // Buffers are kept for the next record only while there is plenty of room.
        if cx.reassembly >= cx.limits.reassembly / 4 {
            self.responder.trim();
        }
        let fragments = self.inbound.as_ref().map_or(0, |it| it.reassembly_bytes());
        let bytes = self.receiver.held_bytes() + self.responder.bytes() + fragments;
        cx.reassembly = cx.reassembly + bytes - std::mem::replace(&mut self.reassembly, bytes);
    }
}
