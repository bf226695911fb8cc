//! What can go wrong.

use std::{fmt, io};

use mbcf_mailbox::Cause;
use mbcf_user::Fault;

use crate::{MAX_CALLS, MAX_WHOLE};

/// The most characters of a refusal that go back to the caller. At four bytes each they fit one piece.
const MAX_TEXT: usize = 1024;

/// The result of a call to this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A request has come back without its reply.
    #[error(transparent)]
    Returned(Box<Returned>),
    /// No handler was registered under the name in time.
    #[error("no handler is named {0}; start its server, or check the name with `mbcfctl dir list`")]
    NotFound(mbcf_user::dir::Name),
    /// The directory has something else under the name.
    #[error("{0} is not a handler of this version; check the name with `mbcfctl dir list`")]
    NotAHandler(mbcf_user::dir::Name),
    /// The condition of [`Endpoint::serve_until`](crate::Endpoint::serve_until) did not come true.
    #[error("the wait timed out; what it waited for may still happen")]
    TimedOut,
    /// A handler used an endpoint of its own bundle.
    #[error(
        "a handler cannot use an endpoint that shares its wait; note the work, and do it after"
    )]
    InHandler,
    /// Streams hold all the calls to one endpoint, so waiting for another would never end.
    #[error("{MAX_CALLS} streams are open to that endpoint; finish or drop one first")]
    TooManyStreams,
    /// This [`AsyncEndpoint`](crate::AsyncEndpoint) has been closed. A call that was open may have run.
    #[error("this endpoint has been closed; open another")]
    Closed,
    /// The task or the directory failed.
    #[error(transparent)]
    Task(#[from] mbcf_user::Error),
}

impl Error {
    /// Why the request came back, if one did.
    pub fn reason(&self) -> Option<&Reason> {
        match self {
            Self::Returned(returned) => Some(&returned.reason),
            _ => None,
        }
    }

    /// Gives a request that came back its bytes.
    pub(crate) fn carrying(mut self, request: impl Into<Vec<u8>>) -> Self {
        if let Self::Returned(returned) = &mut self {
            returned.request = request.into();
        }
        self
    }
}

/// [`io::Error::downcast`] gives it back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error.reason() {
            Some(Reason::TimedOut) => Self::new(io::ErrorKind::TimedOut, error),
            _ => Self::other(error),
        }
    }
}

/// A request that got no reply.
#[non_exhaustive]
pub struct Returned {
    /// Why.
    pub reason: Reason,
    /// If false, the handler has seen none of it and never will, so it is safe to send again.
    pub may_have_run: bool,
    /// The request. That of a stream is not kept.
    pub request: Vec<u8>,
}

/// Why a request got no reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Reason {
    /// The handler has been unregistered.
    #[error("the endpoint no longer has that handler; find it again")]
    NoHandler,
    /// The request is longer than [`MAX_WHOLE`].
    #[error("that handler takes at most {MAX_WHOLE} bytes; register it with `register_streaming`")]
    TooLarge,
    /// The handler failed or panicked, with this text.
    #[error("the handler refused it: {0:?}")]
    Refused(String),
    /// The endpoint has been dropped.
    #[error("the endpoint has been closed; find the handler again")]
    Closed,
    /// The endpoint had given this one up for dead, or one of the two broke the protocol.
    #[error("the endpoint has dropped the connection; call again to make a new one")]
    Reset,
    /// MBCF could not reach the endpoint.
    #[error(transparent)]
    Fault(Fault),
    /// The [timeout](crate::Endpoint::set_timeout) passed.
    #[error("the endpoint did not answer in time; check that it serves, or raise the timeout")]
    TimedOut,
}

impl Reason {
    pub(crate) fn of(cause: Cause) -> Self {
        match cause {
            Cause::Closed => Self::Closed,
            Cause::Reset => Self::Reset,
            Cause::Fault(fault) => Self::Fault(fault),
        }
    }

    #[cold]
    pub(crate) fn refused(text: impl fmt::Display) -> Self {
        Self::Refused(text.to_string().chars().take(MAX_TEXT).collect())
    }

    pub(crate) fn returned(self, may_have_run: bool) -> Error {
        Error::Returned(Box::new(Returned {
            reason: self,
            may_have_run,
            request: Vec::new(),
        }))
    }
}

impl fmt::Display for Returned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.may_have_run {
            true => write!(f, "a request got no reply: {}", self.reason),
            false => write!(f, "a request was not delivered: {}", self.reason),
        }
    }
}

/// Leaves out the request, which may be long or secret.
impl fmt::Debug for Returned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Returned")
            .field("reason", &self.reason)
            .field("may_have_run", &self.may_have_run)
            .finish_non_exhaustive()
    }
}

impl std::error::Error for Returned {}
