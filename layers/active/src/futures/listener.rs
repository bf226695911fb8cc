//! A name under which an [`AsyncEndpoint`] takes requests.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use futures_channel::mpsc::{UnboundedReceiver, unbounded};
use futures_channel::oneshot;
use mbcf_user::dir::Name;

use super::AsyncEndpoint;
use super::driver::Command;
use super::registrar::Change;
use crate::wire::HandlerId;
use crate::{Error, Responder, Result, Target};

/// The requests for one name. Dropping it removes the name, and returns the requests that have not
/// been accepted with [`Reason::NoHandler`](crate::Reason::NoHandler).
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
            responder.turn_away();
        }
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.target).finish()
    }
}
