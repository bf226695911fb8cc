//! Which tasks' ports are polled, and which tasks must ring their bell instead.

use mbcf_proto::TaskId;
use mbcf_shm::port::Port;
use mbcf_shm::turn::Sequel;
use mbcf_shm::wake::Rest;

use crate::Engine;

impl Engine {
    /// Polls a task's port again, because it has rung its bell.
    pub fn watch(&mut self, task: TaskId) {
        if let Some(task) = self.cx.tasks.get_mut(task) {
            self.intake.watch(task, self.cx.now);
        }
    }

    /// The ports that are polled.
    #[inline]
    pub fn watched_ports(&self) -> impl Iterator<Item = &Port> {
        self.intake.watched(&self.cx).map(|task| &task.memory.port)
    }

    /// Whether one of those holds a request.
    #[inline]
    pub fn has_requests(&self) -> bool {
        (self.intake.watched(&self.cx)).any(|task| task.rings.has_work(&task.memory.port))
    }

    /// What follows the requests that have been taken since this was last asked. It is no burst while
    /// a task waits for a turn to end: woken, that could take the core before a nap's timer was set.
    #[inline]
    pub fn take_sequel(&mut self) -> Sequel {
        match std::mem::take(&mut self.intake.sequel) {
            Sequel::Burst if self.watched_ports().any(|it| it.turns().is_awaited()) => Sequel::Work,
            sequel => sequel,
        }
    }

    /// Tells the tasks that the engine is about to `rest`, and then calls `told` with each one's port.
    /// Returns false if one has a request already. Either way, [`Engine::resume`] comes next.
    pub fn rest(&mut self, rest: Rest, mut told: impl FnMut(&Port)) -> bool {
        for port in self.watched_ports() {
            port.resting().begin_as(rest);
            told(port);
        }
        let may_rest = !self.has_requests();
        if may_rest && rest == Rest::Sleep {
            self.intake.forget_watched(&mut self.cx);
        }
        may_rest
    }

    /// Polls again after [`Engine::rest`]. A task that was told of a sleep must still ring.
    pub fn resume(&self) {
        self.watched_ports().for_each(|port| port.resting().end());
    }
}
