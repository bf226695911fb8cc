//! Active messages: a request runs a named handler in another task, and the reply comes back.
//!
//! ```no_run
//! use std::time::Duration;
//! use mbcf_active::Endpoint;
//!
//! # fn main() -> mbcf_active::Result<()> {
//! # let task = mbcf_user::Task::attach()?;
//! // On one node:
//! let server = Endpoint::open(&task)?;
//! server.register("shout", |request, reply| {
//!     reply.extend(request.to_ascii_uppercase());
//!     Ok(())
//! })?;
//! server.serve(Duration::MAX)?;
//!
//! // On another:
//! let client = Endpoint::open(&task)?;
//! let shout = client.find("shout", Duration::from_secs(60))?;
//! assert_eq!(client.call(shout, b"hello")?, b"HELLO");
//! # Ok(()) }
//! ```
//!
//! Each request runs its handler once, or comes back as [`Error::Returned`]. Handlers run on the
//! endpoint's own thread, whenever that waits in this crate. They never wait themselves, which is
//! why endpoints that flood each other cannot deadlock. A handler that needs time keeps a
//! [`Responder`], and replies later.
//!
//! [`Endpoint`] is for programs that block, and [`AsyncEndpoint`] for those that await. Both call a
//! [`Target`].

#![forbid(unsafe_code)]

mod bundle;
mod call;
mod client;
mod endpoint;
mod endpoint_state;
mod error;
mod futures;
mod handler;
mod names;
mod queue;
mod responder;
mod server;
mod wire;

pub use call::{Pending, ReplyStream, RequestStream};
pub use endpoint::Endpoint;
pub use error::{Error, Reason, Result, Returned};
pub use futures::AsyncEndpoint;
pub use futures::listener::Listener;
pub use handler::{Receiver, Refusal, Request};
pub use names::Target;
pub use responder::Responder;

/// The longest request that is gathered for a handler of [`Endpoint::register`]: 64 MiB.
pub const MAX_WHOLE: usize = 64 << 20;

/// How many calls an endpoint can have open to one other.
pub const MAX_CALLS: usize = 64;

/// Compiles the examples of the guide.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/active-messages.md")]
struct Guide;
