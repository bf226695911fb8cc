//! Endpoints, and the names of their handlers.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use mbcf_user::Task;
use mbcf_user::dir::Name;

use crate::bundle::Bundle;
use crate::endpoint_state::EndpointState;
use crate::handler::Handler;
use crate::wire::HandlerId;
use crate::{Error, Receiver, Refusal, Request, Responder, Result, Target};

/// Makes calls, and runs handlers for those of others.
///
/// It belongs to the thread that opened it, so handlers need not be `Send`. Dropping it removes its
/// names, sends its last replies, and returns the requests that it has not read.
pub struct Endpoint {
    task: Task,
    pub(crate) bundle: Rc<Bundle>,
    pub(crate) state: Rc<RefCell<EndpointState>>,
    names: RefCell<HashMap<Name, HandlerId>>,
    next_handler: Cell<HandlerId>,
    timeout: Cell<Duration>,
}

impl Endpoint {
    /// Opens an endpoint in a task, which may have any number and be used for other things too.
    pub fn open(task: &Task) -> Result<Self> {
        Self::open_in(Rc::default(), task)
    }

    /// Opens another, in this task or any other, that shares this one's wait: whichever of such a
    /// *bundle* waits runs the handlers of all.
    pub fn open_beside(&self, task: &Task) -> Result<Self> {
        Self::open_in(self.bundle.clone(), task)
    }

    fn open_in(bundle: Rc<Bundle>, task: &Task) -> Result<Self> {
        Ok(Self {
            task: task.clone(),
            state: bundle.open(task)?,
            bundle,
            names: RefCell::default(),
            next_handler: Cell::new(HandlerId(0)),
            timeout: Cell::new(Duration::MAX),
        })
    }

    /// Names a handler in the directory. It gets each request whole, and appends the reply to an
    /// empty vector.
    ///
    /// Whoever finds the name has the task's key, which opens all its regions.
    pub fn register(
        &self,
        name: impl Into<Name>,
        handler: impl FnMut(Request<'_>, &mut Vec<u8>) -> Result<(), Refusal> + 'static,
    ) -> Result<Target> {
        self.add(name.into(), Handler::Whole(Box::new(handler)))
    }

    /// As [`Endpoint::register`], for a handler that replies later: it keeps the [`Responder`], or
    /// gives it to another thread.
    pub fn register_deferred(
        &self,
        name: impl Into<Name>,
        mut handler: impl FnMut(Request<'_>, Responder) + 'static,
    ) -> Result<Target> {
        let run =
            move |request: Request<'_>, responder: Responder| handler(request, responder.seen());
        self.add(name.into(), Handler::Deferred(Box::new(run)))
    }

    /// As [`Endpoint::register`], for requests and replies of any length. Each request goes, as it
    /// arrives, to a receiver that `make` has made for it.
    pub fn register_streaming<R: Receiver>(
        &self,
        name: impl Into<Name>,
        mut make: impl FnMut() -> R + 'static,
    ) -> Result<Target> {
        let handler = Handler::Streaming(Box::new(move || Box::new(make())));
        self.add(name.into(), handler)
    }

    fn add(&self, name: Name, handler: Handler) -> Result<Target> {
        self.bundle.check_outside()?;
        let (mut state, id) = (self.state.borrow_mut(), self.next_handler.get());
        let target = Target {
            address: state.mailbox.address(),
            handler: id,
        };
        let name = target.publish(&self.task, name)?;
        self.next_handler.set(HandlerId(id.0.wrapping_add(1)));
        self.names.borrow_mut().insert(name, id);
        state.server.handlers.insert(id, handler);
        Ok(target)
    }

    /// Removes a handler and its name. Later requests for it come back.
    pub fn unregister(&self, name: impl Into<Name>) -> Result<()> {
        self.bundle.check_outside()?;
        let name = name.into();
        let Some(id) = self.names.borrow_mut().remove(&name) else {
            return Err(Error::NotFound(name));
        };
        let handler = self.state.borrow_mut().server.handlers.remove(&id);
        drop(handler);
        Ok(self.task.directory().remove(name)?)
    }

    /// Waits at most `timeout` for a handler to be registered under a name.
    pub fn find(&self, name: impl Into<Name>, timeout: Duration) -> Result<Target> {
        let serve = |pause| self.serve(pause).map(|()| true);
        Target::find(&self.task, name.into(), timeout, serve)
    }

    /// Runs the bundle's handlers for so long. [`Duration::ZERO`] takes one turn without waiting,
    /// and [`Duration::MAX`] goes on for ever.
    pub fn serve(&self, duration: Duration) -> Result<()> {
        self.bundle.run(&self.task, duration, || None::<()>)?;
        self.bundle.flush()
    }

    /// Runs the bundle's handlers until `condition` holds. It may look at what handlers change, at
    /// [`Pending`](crate::Pending) calls and at the task's exported memory. Any other change is
    /// seen within a quarter of a second.
    pub fn serve_until(
        &self,
        timeout: Duration,
        mut condition: impl FnMut() -> bool,
    ) -> Result<()> {
        let held = (self.bundle).run(&self.task, timeout, || condition().then_some(()))?;
        self.bundle.flush()?;
        held.ok_or(Error::TimedOut)
    }

    /// Limits each wait of this endpoint's calls: for room, for a reply, or for the next bytes of
    /// one. At first there is no limit, and a server that lives is waited for until it serves.
    ///
    /// Dropping the endpoint waits as long for its last replies to land, but from 2 s to 10 s.
    pub fn set_timeout(&self, timeout: Duration) {
        self.timeout.set(timeout);
    }

    /// Serves until a step of a call can be taken. `None` after the timeout.
    #[inline]
    pub(crate) fn step<T>(
        &self,
        mut attempt: impl FnMut(&mut EndpointState) -> Option<T>,
    ) -> Result<Option<T>> {
        let attempt = || attempt(&mut self.state.borrow_mut());
        self.bundle.run(&self.task, self.timeout.get(), attempt)
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        if let Ok(mut state) = self.state.try_borrow_mut() {
            state.mailbox.limit_linger(self.timeout.get());
        }
        for name in self.names.get_mut().keys() {
            // It fails only if the name has gone already.
            _ = self.task.directory().remove(name);
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Endpoint").field(&self.task).finish()
    }
}
