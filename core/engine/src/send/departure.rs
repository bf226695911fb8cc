//! Tasks that have gone, and whose operations have not ended.
//!
//! What they handed in is still delivered, for as long as a silent peer would be waited for. It
//! could wait for ever on a stopped lane, and keep the task's seat and memory all that while.

use std::collections::VecDeque;

use mbcf_proto::TaskId;

use super::Queues;
use crate::Nanos;
use crate::context::Context;

/// In order of time.
#[derive(Debug, Default)]
pub(crate) struct Departures(VecDeque<(Nanos, TaskId)>);

impl Departures {
    /// Stops serving a task's memory.
    pub fn close(&mut self, id: TaskId, cx: &mut Context) {
        if cx.tasks.get(id).is_some_and(|task| task.under_way > 0) {
            self.0.push_back((cx.now + cx.config.peer_timeout, id));
        }
        cx.tasks.close(id);
    }

    /// Gives up on the tasks whose time is over, and returns when the next one's will be.
    #[inline]
    pub fn advance(&mut self, queues: &mut Queues<'_>, cx: &mut Context) -> Nanos {
        while let Some(&(at, id)) = self.0.front() {
            if at > cx.now {
                return at;
            }
            self.0.pop_front();
            drop_operations(id, queues, cx);
        }
        Nanos::NEVER
    }
}

/// All that is unsent goes, so a target gets the start of what the task meant for it, with no gap.
#[cold]
fn drop_operations(id: TaskId, queues: &mut Queues<'_>, cx: &mut Context) {
    if !cx.tasks.drop_operations(id) {
        return;
    }
    let seat = id.seat() as u16;
    queues.local.flows.remove(seat);
    queues.peers.for_busy(|peer| {
        peer.flows.remove(seat);
        if let Some(channel) = peer.channel() {
            channel.disown(seat);
        }
    });
}
