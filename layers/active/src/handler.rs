//! What a program registers.

use std::io::Read;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};

use mbcf_user::{NodeId, TaskId};

use crate::{Reason, Responder};

/// A handler's error. Its text goes back to the caller as [`Reason::Refused`].
pub type Refusal = Box<dyn std::error::Error>;

/// What a handler is given. It dereferences to its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) caller: (NodeId, TaskId),
}

impl Request<'_> {
    /// The node and task that sent it.
    pub fn caller(&self) -> (NodeId, TaskId) {
        self.caller
    }
}

impl Deref for Request<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes
    }
}

/// Takes one request piece by piece. See
/// [`Endpoint::register_streaming`](crate::Endpoint::register_streaming).
///
/// It is dropped without `reply` if the request is never finished.
pub trait Receiver: 'static {
    /// Takes the next piece, which is never empty and may have been cut anywhere.
    fn piece(&mut self, piece: Request<'_>) -> Result<(), Refusal>;

    /// The request has ended. The reply is read only as fast as the caller takes it.
    fn reply(self) -> Result<impl Read + 'static, Refusal>;
}

/// A [`Receiver`] of any type.
pub(crate) trait AnyReceiver {
    fn piece(&mut self, piece: Request<'_>) -> Result<(), Refusal>;
    fn reply(self: Box<Self>) -> Result<Box<dyn Read>, Refusal>;
}

impl<R: Receiver> AnyReceiver for R {
    fn piece(&mut self, piece: Request<'_>) -> Result<(), Refusal> {
        Receiver::piece(self, piece)
    }

    fn reply(self: Box<Self>) -> Result<Box<dyn Read>, Refusal> {
        Ok(Box::new(Receiver::reply(*self)?))
    }
}

type WholeHandler = dyn FnMut(Request<'_>, &mut Vec<u8>) -> Result<(), Refusal>;

type DeferredHandler = dyn FnMut(Request<'_>, Responder);

pub(crate) enum Handler {
    Deferred(Box<DeferredHandler>),
    Whole(Box<WholeHandler>),
    Streaming(Box<dyn FnMut() -> Box<dyn AnyReceiver>>),
}

/// Runs the program's code. A panic fails only its own call, whose caller would otherwise wait.
#[inline]
pub(crate) fn guarded<T>(run: impl FnOnce() -> Result<T, Refusal>) -> Result<T, Reason> {
    match catch_unwind(AssertUnwindSafe(run)) {
        Ok(outcome) => outcome.map_err(Reason::refused),
        Err(_) => Err(Reason::Refused("it panicked".into())),
    }
}
