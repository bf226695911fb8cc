//! An endpoint for async programs.
//!
//! One thread of the library's owns the endpoint's state, and runs none of the program's code. Futures
//! send it commands and wait for its answers, so none of them has to be polled for the others' sake.

mod calls;
mod driver;
pub(crate) mod listener;
mod registrar;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use futures_channel::oneshot;
use mbcf_mailbox::unblock;
use mbcf_user::dir::Name;
use mbcf_user::{Handle, Task};

use crate::queue::Queue;
use crate::{Error, Result, Target};
use calls::Outgoing;
use driver::Command;
use registrar::Registrar;

/// Makes calls and takes requests as futures, on any executor. Clones share the one endpoint, and
/// any thread may use them.
///
/// It talks to [`Endpoint`](crate::Endpoint)s as they do to each other. When the last clone and the last
/// [`Listener`](crate::Listener) are dropped it closes in the background, so call
/// [`close`](Self::close) before the process ends if its last replies matter.
#[derive(Clone)]
pub struct AsyncEndpoint(Arc<Shared>);

struct Shared {
    task: Task,
    address: Handle,
    commands: Arc<Queue<Command>>,
    next_handler: AtomicU32,
    registrar: Registrar,
}

impl AsyncEndpoint {
    /// Opens an endpoint in a task, and starts its thread. It waits only for the task's own daemon.
    pub fn open(task: &Task) -> Result<Self> {
        let commands = Arc::new(Queue::new(task));
        Ok(Self(Arc::new(Shared {
            task: task.clone(),
            address: driver::start(task, commands.clone())?,
            commands,
            next_handler: AtomicU32::new(0),
            registrar: Registrar::default(),
        })))
    }

    /// Waits at most `timeout` for a handler to be registered under a name.
    pub async fn find(&self, name: impl Into<Name>, timeout: Duration) -> Result<Target> {
        let (task, name) = (self.0.task.clone(), name.into());
        unblock(move |is_cancelled| {
            Target::find(&task, name, timeout, |pause| {
                std::thread::sleep(pause);
                Ok(!is_cancelled())
            })
        })
        .await
    }

    /// Sends a request of any length, and waits for the reply. Requests to one endpoint start in the
    /// order in which their futures are first polled.
    ///
    /// Take the timeout from your executor. If the future is dropped, the handler runs once or not
    /// at all.
    pub async fn call(&self, target: Target, request: impl Into<Vec<u8>>) -> Result<Vec<u8>> {
        /// Has the driver look for calls that nobody waits for.
        struct Waiting<'a>(&'a Shared, Option<oneshot::Receiver<Result<Vec<u8>>>>);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                if self.1.take().is_some() {
                    _ = self.0.commands.push(Command::Sweep);
                }
            }
        }

        let (request, (reply, receiver)) = (request.into(), oneshot::channel());
        let call = Outgoing {
            target,
            request,
            reply,
        };
        self.0.send(Command::Call(call))?;
        let mut waiting = Waiting(&self.0, None);
        let outcome = waiting.1.insert(receiver).await;
        waiting.1 = None;
        outcome.unwrap_or_else(|_| Err(self.0.why_ended()))
    }

    /// Removes the endpoint's names, sends its last replies and closes it, for all its clones. Their
    /// open calls, and all later ones, fail with [`Error::Closed`].
    pub async fn close(self) {
        self.0.registrar.remove_all().await;
        let (sender, closed) = oneshot::channel();
        _ = self.0.commands.push(Command::Close(Some(sender)));
        _ = closed.await;
    }
}

impl Shared {
    fn send(&self, command: Command) -> Result<()> {
        self.commands.push(command).map_err(|_| self.why_ended())
    }

    /// The driver ends when it is told to, or when the task does.
    fn why_ended(&self) -> Error {
        self.task
            .flush()
            .map_or_else(Error::from, |()| Error::Closed)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        _ = self.commands.push(Command::Close(None));
    }
}

impl fmt::Debug for AsyncEndpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AsyncEndpoint").field(&self.0.task).finish()
    }
}
