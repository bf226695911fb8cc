//! Flow control for one peer.

mod window;

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use mbcf_lane::wake;
use mbcf_shm::wake::Events;

use crate::session::Piece;
use crate::thread::{lock, spawn};
use crate::{Error, PBox, Result, Sender, Task};
use window::Window;
pub use window::{Backlog, Load};

/// A task's operations on one peer, behind a window that the program controls.
///
/// They take effect once each and in the order posted. Whatever the window, a flow uses no more
/// than a quarter of its task's slots and staging buffers, and what it holds while suspended uses
/// none. Operations sent through the [`Task`] itself, or through another flow, pass it by.
///
/// Any thread may use it. Dropping it resumes it and sends what it holds; failures that it has not
/// reported then go to the task's next fence.
pub struct Flow(Arc<Shared>);

struct Shared {
    task: Task,
    peer: Sender,
    window: Mutex<Window>,
}

impl Task {
    /// Starts a flow to a peer, which any of its handles names. The window is 256 operations and
    /// 1 MiB.
    pub fn flow(&self, peer: impl Into<Sender>) -> Flow {
        Flow(Arc::new(Shared {
            task: self.clone(),
            peer: peer.into(),
            window: Mutex::new(Window::new()),
        }))
    }
}

impl Flow {
    /// Sends an operation once the window has room for it, or holds it if the flow is suspended.
    /// If it fails, [`Flow::fence`] says so.
    ///
    /// A suspended flow holds up to 65,536 operations with 16 MiB of copied data, and then this
    /// waits. After operations have gone down with their channel, it sends nothing and reports
    /// them instead.
    pub fn post(&self, pbox: &PBox<'_>) -> Result<()> {
        self.post_within(pbox, Duration::MAX)
    }

    /// As [`Flow::post`], but [`Error::WouldBlock`] where that would wait.
    pub fn try_post(&self, pbox: &PBox<'_>) -> Result<()> {
        match self.post_within(pbox, Duration::ZERO) {
            Err(Error::TimedOut) => Err(Error::WouldBlock),
            outcome => outcome,
        }
    }

    fn post_within(&self, pbox: &PBox<'_>, timeout: Duration) -> Result<()> {
        let Shared { task, peer, .. } = &*self.0;
        if Sender::from(pbox.target()) != *peer {
            return Err(Error::invalid(
                "the operation is not for this flow's peer; send it through the task, or through a flow to its target",
            ));
        }
        Piece::whole(pbox).check_short()?;
        task.session.admit(pbox)?;
        self.0.wait(timeout, |window| window.offer(task, pbox))
    }

    /// Waits until the flow would take an operation with `len` bytes of data without waiting.
    pub fn wait_for_room(&self, len: usize, timeout: Duration) -> Result<()> {
        self.0
            .wait(timeout, |window| Ok(window.has_room(len).then_some(())))
    }

    /// Waits until the backlog is empty, which it cannot become while operations are held. If any
    /// has failed since the last fence, the error lists them.
    pub fn fence(&self, timeout: Duration) -> Result<()> {
        self.0.wait(timeout, |window| match window.is_idle() {
            true => window.report().map(Some),
            false => Ok(None),
        })
    }

    /// What has been posted and has not ended.
    pub fn backlog(&self) -> Result<Backlog> {
        self.0.task.session.poll()?;
        let mut window = self.0.window()?;
        window.pump(&self.0.task)?;
        Ok(window.backlog())
    }

    /// Sets how much may be under way. An operation that is longer than the window goes alone.
    pub fn set_window(&self, window: Load) -> Result<()> {
        if window.operations == 0 || window.bytes == 0 {
            return Err(Error::invalid(
                "a window takes at least one operation and one byte; suspend the flow to send nothing",
            ));
        }
        self.0.window()?.window = window;
        self.0.changed();
        Ok(())
    }

    /// Sends nothing more until [`Flow::resume`]. What is under way goes on.
    pub fn suspend(&self) -> Result<()> {
        self.0.window()?.is_suspended = true;
        self.0.changed();
        Ok(())
    }

    /// Sends what has been held, and returns at once. If the window does not take it all, a thread
    /// of the library's sends the rest as room comes.
    pub fn resume(&self) -> Result<()> {
        let mut window = self.0.window()?;
        window.is_suspended = false;
        window.pump(&self.0.task)?;
        if window.must_drain() && !window.has_drainer {
            let shared = self.0.clone();
            spawn("mbcf-flow", move || shared.drain())?;
            window.has_drainer = true;
        }
        drop(window);
        self.0.changed();
        Ok(())
    }

    /// Whether it is suspended.
    pub fn is_suspended(&self) -> Result<bool> {
        Ok(self.0.window()?.is_suspended)
    }
}

impl Shared {
    fn window(&self) -> Result<MutexGuard<'_, Window>> {
        self.task.session.lock(&self.window)
    }

    /// Has the threads that wait on the flow look again.
    fn changed(&self) {
        wake::threads(&self.task.session.port, Events::COMPLETION);
    }

    /// Keeps the flow moving until `check` gives something.
    fn wait<T>(
        &self,
        timeout: Duration,
        mut check: impl FnMut(&mut Window) -> Result<Option<T>>,
    ) -> Result<T> {
        let session = &self.task.session;
        session.wait(Events::COMPLETION, timeout, || {
            let mut window = lock(&self.window);
            let found = window.pump(&self.task).and_then(|()| check(&mut window));
            if matches!(found, Ok(None)) && std::mem::take(&mut window.must_request_ack) {
                session.request_ack();
            }
            found.transpose()
        })?
    }

    /// Returns once nothing is held, or the flow is suspended again.
    fn drain(&self) {
        // This fails only when the task has ended, which the flow's own calls report.
        _ = self.wait(Duration::MAX, |window| {
            window.has_drainer = window.must_drain();
            Ok((!window.has_drainer).then_some(()))
        });
        _ = self.task.flush();
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        let Ok(mut window) = self.0.window() else {
            return;
        };
        window.is_suspended = false;
        drop(window);
        self.0.drain();
        lock(&self.0.window).hand_over(&self.0.task);
    }
}

impl fmt::Debug for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Sender { node, task } = self.0.peer;
        write!(f, "Flow(to task {task} on node {node})")
    }
}
