//! The task's handlers, and the thread that runs them one at a time.

use std::cell::Cell;
use std::collections::HashMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, Weak};
use std::time::Duration;

use mbcf_os::futex;
use mbcf_proto::layout::Invocation;
use mbcf_proto::layout::signal::{
    ENROLL_ON_DEMAND, INVOKE_TYPE_MASK, MEMW_SSP, SSP_INVOKE, WRITTEN,
};
use mbcf_shm::port::Port;
use mbcf_shm::wake::Events;

use super::call::{Call, Handler};
use crate::session::Session;
use crate::thread::{lock, spawn};
use crate::{NodeId, Task, TaskId};

/// Whatever concerns the thread wakes it, so any long time would do.
const IDLE_SLEEP: Duration = Duration::from_secs(3600);

/// A signal in shared memory names its handlers by number, so that nothing a peer writes there
/// can run any code but these.
#[derive(Default)]
pub(crate) struct Handlers {
    pub(super) programs: HashMap<u64, Handler>,
    last: u64,
    /// Those that senders may choose.
    pub(super) registered: Vec<Handler>,
    /// Those of WRITE_N, by the address of their region.
    pub of_regions: HashMap<u64, Handler>,
    /// How many [`Signal`](super::Signal)s the task has.
    pub(super) signals: usize,
    running: bool,
}

impl Handlers {
    pub(super) fn add(&mut self, handler: Handler) -> u64 {
        self.last += 1;
        self.programs.insert(self.last, handler);
        self.last
    }

    pub(super) fn program(&self, number: u64) -> Option<Handler> {
        self.programs.get(&number).cloned()
    }

    fn find(&self, invocation: &Invocation) -> Option<Handler> {
        match invocation.kind & INVOKE_TYPE_MASK {
            SSP_INVOKE | MEMW_SSP => self.registered.get(invocation.handler as usize).cloned(),
            WRITTEN => self.of_regions.get(&invocation.signal).cloned(),
            _ => self.program(invocation.handler),
        }
    }

    /// Starts the thread, unless it runs already.
    pub fn start(&mut self, session: &Arc<Session>) -> io::Result<()> {
        if !self.running {
            let (port, session) = (session.port.clone(), Arc::downgrade(session));
            spawn("mbcf-signals", move || run(&port, &session))?;
            self.running = true;
        }
        Ok(())
    }
}

/// Holds the session only while a handler runs, so that it does not keep the task attached.
fn run(port: &Port, session: &Weak<Session>) {
    loop {
        let generation = port.generation().current();
        port.sleepers().register(Events::SIGNAL);
        let Some(task) = session.upgrade().map(|session| Task { session }) else {
            return;
        };
        while port.signal_mask().load(Acquire) == 0
            && let Some(invocation) = port.take_invocation()
        {
            invoke(&task, invocation);
        }
        if task.session.check_attached().is_err() {
            return;
        }
        drop(task);
        futex::wait(port.generation().0, generation, IDLE_SLEEP);
    }
}

fn invoke(task: &Task, invocation: Invocation) {
    let handler = lock(&task.session.handlers).find(&invocation);
    if invocation.kind & ENROLL_ON_DEMAND != 0 {
        // With the table full, the sender stays a stranger.
        _ = task.add_task(NodeId(invocation.node), TaskId(invocation.task));
    }
    let call = Call {
        task,
        invocation,
        reset: Cell::new(false),
    };
    loop {
        // The panic hook has reported it. One bad call should not silence every signal.
        _ = catch_unwind(AssertUnwindSafe(|| {
            handler.as_ref().inspect(|handler| handler(&call))
        }));
        if !call.flag_reset() {
            break;
        }
    }
    _ = task.flush();
}
