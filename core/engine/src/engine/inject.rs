//! The short way from a lane's task into a frame.

use mbcf_proto::Endpoint;
use mbcf_proto::body::Tasks;
use mbcf_shm::Span;

use crate::{Engine, FailedInjection, Injection, Nanos};

impl Engine {
    /// On a direct lane, has `fill` write a record of its task's into a frame, which the next
    /// [`advance`](Self::advance) sends. Returns false, having done nothing, unless the record fits
    /// one frame of an open channel and nothing waits before it. It must then take the port.
    ///
    /// Its success is not reported, but it precedes that of any later operation on the same target.
    /// Its loss does not hold later operations back, so their sender must number its records.
    #[inline(always)]
    pub fn inject(&mut self, now: Nanos, record: &Injection, fill: impl FnOnce(Span<'_>)) -> bool {
        let (cx, target) = (&mut self.cx, (record.node, record.task));
        let Some(task) = cx.tasks.get(cx.config.endpoint.holder) else {
            return false;
        };
        let tasks = Tasks {
            source: task.id,
            source_key: task.key,
            target: record.task,
            target_key: record.key,
        };
        if task.rings.has_work(&task.memory.port)
            || !task.losses.is_empty()
            || !self.intake.tries.allow(task.user, target, record.key, now)
        {
            return false;
        }
        let Some(peer) = self.peers.get(Endpoint::of(record.node, record.task)) else {
            return false;
        };
        (cx.now, self.deadline) = (now, Nanos(0));
        peer.has_patient_task |= task.peer_timeout != Nanos(0);
        let (request, is_first) = (record.request(), peer.flows.is_empty());
        let channel = peer.channel().filter(|_| is_first);
        if !channel.is_some_and(|channel| channel.inject((&tasks, &request), fill, cx)) {
            return false;
        }
        cx.counters.operations += 1;
        let task = cx.tasks.seated_mut(tasks.source.seat() as u16);
        task.traffic.count_operation(&request, request.len);
        true
    }

    /// The injected records that have failed, oldest first, for the task to take out.
    #[inline]
    pub fn failed_injections(&mut self) -> Option<&mut Vec<FailedInjection>> {
        let task = self.cx.tasks.get_mut(self.cx.config.endpoint.holder)?;
        Some(&mut task.failed_injections)
    }
}
