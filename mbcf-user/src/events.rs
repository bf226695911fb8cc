//! A descriptor for event loops.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use mbcf_shm::wake::Events;

use crate::{Result, Task};

/// A descriptor for `epoll` or `poll` that becomes readable when one of a task's operations
/// completes, a peer changes its memory or queues, or its daemon goes.
///
/// Use it in this order, so that nothing is missed: [`arm`](Self::arm), then poll every
/// [`Pending`](crate::Pending) and queue, then wait for the descriptor. A task has one such
/// descriptor, however often [`Task::events`] is called.
#[derive(Debug)]
pub struct EventSource(Task);

impl Task {
    /// The task's event descriptor.
    pub fn events(&self) -> EventSource {
        EventSource(self.clone())
    }
}

impl EventSource {
    /// Makes the descriptor unreadable until something next happens.
    pub fn arm(&self) -> Result<()> {
        let session = &self.0.session;
        session.check_process()?;
        loop {
            match session.events.receive(&mut [0], &mut Vec::new()) {
                Ok(0) => break session.look_for_daemon(),
                Ok(_) => {}
                Err(_) => break,
            }
        }
        session.port.armed().register(Events::all());
        session.request_ack();
        session.backend.hand_over();
        session.check_attached()
    }
}

impl AsFd for EventSource {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.session.events.as_fd()
    }
}

impl AsRawFd for EventSource {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
