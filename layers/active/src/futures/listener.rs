//! A name under which an [`AsyncEndpoint`] takes requests.

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, mpsc};

use futures_channel::mpsc::{UnboundedReceiver, unbounded};
use futures_channel::oneshot;
use mbcf_user::Task;
use mbcf_user::dir::Name;
use mbcf_user::raw::{lock, spawn};

use super::AsyncEndpoint;
use super::driver::Command;
use crate::wire::HandlerId;
use crate::{Error, Reason, Responder, Result, Target};

/// The requests for one name. Dropping it removes the name, and returns the requests that have not
/// been accepted with [`Reason::NoHandler`].
pub struct Listener {
    endpoint: AsyncEndpoint,
    target: Target,
    /// Each caller can have only so many calls open, which bounds it.
    requests: UnboundedReceiver<(Vec<u8>, Responder)>,
}

impl AsyncEndpoint {
    /// Registers a name in the directory, and takes the requests for it.
    ///
    /// Whoever finds the name has the task's key, which opens all its regions.
    pub async fn listen(&self, name: impl Into<Name>) -> Result<Listener> {
        let (shared, (sender, requests)) = (&self.0, unbounded());
        let target = Target {
            address: shared.address,
            handler: HandlerId(shared.next_handler.fetch_add(1, Relaxed)),
        };
        shared.send(Command::Register(target.handler, sender))?;
        // From here on, dropping it undoes whatever has been done.
        let listener = Listener {
            endpoint: self.clone(),
            target,
            requests,
        };
        let (sender, published) = oneshot::channel();
        shared.registrar.start(&shared.task)?;
        (shared.registrar).send(Change::Publish(name.into(), target, sender));
        published.await.map_err(|_| Error::Closed)??;
        Ok(listener)
    }
}

impl Listener {
    /// Waits for the next request, which comes whole, with the means to answer it. Answers may be
    /// given in any order. If the future is dropped, no request is lost.
    pub async fn accept(&mut self) -> Result<(Vec<u8>, Responder)> {
        match self.requests.recv().await {
            Ok((request, responder)) => Ok((request, responder.seen())),
            Err(_) => Err(self.endpoint.0.why_ended()),
        }
    }

    /// What [`AsyncEndpoint::find`] gives for its name.
    pub fn target(&self) -> Target {
        self.target
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let (shared, handler) = (&self.endpoint.0, self.target.handler);
        _ = shared.commands.push(Command::Unregister(handler));
        shared.registrar.send(Change::Remove(handler));
        self.requests.close();
        while let Ok((_, responder)) = self.requests.try_recv() {
            turn_away(responder);
        }
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.target).finish()
    }
}

/// Returns a request that the program has not seen.
pub(super) fn turn_away(mut responder: Responder) {
    responder.answer(Err(Reason::NoHandler));
}

enum Change {
    Publish(Name, Target, oneshot::Sender<Result<()>>),
    Remove(HandlerId),
    /// The sender is dropped when that is done.
    RemoveAll(oneshot::Sender<()>),
}

/// Changes an endpoint's names in the directory, in the order asked. A change can wait for a dead
/// node, so a thread of its own makes them. That starts with the first.
#[derive(Default)]
pub(super) struct Registrar(Mutex<Option<mpsc::Sender<Change>>>);

impl Registrar {
    fn start(&self, task: &Task) -> mbcf_user::Result<()> {
        let mut slot = lock(&self.0);
        if slot.is_none() {
            let (task, (sender, changes)) = (task.clone(), mpsc::channel());
            spawn("mbcf-names", move || apply(&task, changes))?;
            *slot = Some(sender);
        }
        Ok(())
    }

    fn send(&self, change: Change) {
        if let Some(sender) = &*lock(&self.0) {
            _ = sender.send(change);
        }
    }

    pub async fn remove_all(&self) {
        let (sender, done) = oneshot::channel();
        self.send(Change::RemoveAll(sender));
        _ = done.await;
    }
}

fn apply(task: &Task, changes: mpsc::Receiver<Change>) {
    let mut names = HashMap::new();
    // It fails only if the name has gone already.
    let remove = |name: Name| _ = task.directory().remove(name);
    for change in changes {
        match change {
            Change::Publish(name, target, answer) => {
                let published = target.publish(task, name);
                _ = answer.send(published.map(|name| _ = names.insert(target.handler, name)));
            }
            Change::Remove(handler) => names.remove(&handler).into_iter().for_each(remove),
            Change::RemoveAll(_done) => names.drain().for_each(|(_, name)| remove(name)),
        }
    }
}
