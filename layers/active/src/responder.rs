//! Replies that are given after the handler has returned, perhaps on another thread.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_user::{NodeId, TaskId};

use crate::Reason;
use crate::queue::Queue;
use crate::wire::Call;

/// The program has been given the request.
const SEEN: u8 = 1;
/// The caller no longer waits.
const CANCELLED: u8 = 2;

/// What a server and a responder share about one open call.
///
/// A call that is both seen and cancelled is ended at once, so that it frees the caller's slot. One
/// that is not seen yet keeps its slot, which bounds the requests that can wait for the program.
#[derive(Debug)]
pub(crate) struct Deferred {
    pub call: Call,
    caller: (NodeId, TaskId),
    flags: AtomicU8,
}

impl Deferred {
    /// Returns whether the call must now be ended.
    pub fn cancel(&self) -> bool {
        self.flags.fetch_or(CANCELLED, Relaxed) & SEEN != 0
    }
}

/// A responder's word to its server.
pub(crate) struct Answer {
    /// Its address tells this call from a later one in the same slot.
    pub deferred: Arc<Deferred>,
    pub outcome: Result<Vec<u8>, Reason>,
}

/// The means to answer one request, from any thread and at any time.
///
/// The answer leaves when the endpoint next serves. If this is dropped without one, the caller gets
/// [`Reason::Refused`].
#[must_use = "dropping a responder refuses its request"]
pub struct Responder {
    pub(crate) deferred: Arc<Deferred>,
    /// `None` once it has answered.
    answers: Option<Arc<Queue<Answer>>>,
}

impl Responder {
    pub(crate) fn new(call: Call, caller: (NodeId, TaskId), answers: Arc<Queue<Answer>>) -> Self {
        let flags = AtomicU8::new(0);
        Self {
            deferred: Arc::new(Deferred {
                call,
                caller,
                flags,
            }),
            answers: Some(answers),
        }
    }

    /// The node and task that sent the request.
    pub fn caller(&self) -> (NodeId, TaskId) {
        self.deferred.caller
    }

    /// Whether the caller has given the call up or has gone, so that an answer would be dropped.
    pub fn is_cancelled(&self) -> bool {
        self.deferred.flags.load(Relaxed) & CANCELLED != 0
    }

    /// Sends the reply. It never waits.
    pub fn reply(mut self, reply: impl Into<Vec<u8>>) {
        self.answer(Ok(reply.into()));
    }

    /// Fails the call with [`Reason::Refused`] and this text. It never waits.
    pub fn refuse(mut self, text: impl fmt::Display) {
        self.answer(Err(Reason::refused(text)));
    }

    /// Notes that the program is being given the request.
    pub(crate) fn seen(mut self) -> Self {
        if self.deferred.flags.fetch_or(SEEN, Relaxed) & CANCELLED != 0 {
            self.answer(Err(Reason::refused("")));
        }
        self
    }

    /// Returns a request that the program has not seen, as its handler has gone.
    pub(crate) fn turn_away(mut self) {
        self.answer(Err(Reason::NoHandler));
    }

    fn answer(&mut self, outcome: Result<Vec<u8>, Reason>) {
        if let Some(answers) = self.answers.take() {
            let deferred = self.deferred.clone();
            // It fails only if the endpoint has gone, which the caller hears of.
            _ = answers.push(Answer { deferred, outcome });
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if self.answers.is_some() {
            self.answer(Err(Reason::refused(
                "it dropped the request without a reply",
            )));
        }
    }
}

impl fmt::Debug for Responder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Responder").field(&self.caller()).finish()
    }
}
