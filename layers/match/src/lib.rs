//! Matched messages over MBCF: tagged sends and receives, and windows, on ordinary memory.
//!
//! An [`Endpoint`] takes a [`Buffer`] and a token of yours with each operation, and gives both
//! back in a [`Completion`].
//!
//! ```no_run
//! use std::time::Duration;
//! use mbcf_match::{Endpoint, Envelope, Pattern};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut endpoint = Endpoint::open(&mbcf_user::Task::attach()?)?;
//! let peer = std::env::args().nth(1).ok_or("no address")?.parse()?;
//! endpoint.receive(Pattern::tag(7).from(peer), vec![0; 100], "question");
//! endpoint.send(peer, Envelope::tag(7), b"hello".to_vec(), "greeting");
//! while let Some(done) = endpoint.wait(Duration::from_secs(1)) {
//!     done.outcome?;
//!     println!("{}: {} bytes", done.token, done.len);
//! }
//! # Ok(()) }
//! ```
//!
//! The protocol is that of MPI/MBCF (Morimoto, Matsumoto and Hiraki). A short message goes through
//! the receiver's memory-based FIFO. A long one goes by remote write, into memory that the receiver
//! has named: in a *request* if the receive came first, and otherwise in a *grant* that answers the
//! sender's *offer*. Where a buffer cannot be reached in place, as through the daemon, a granted
//! message goes through the FIFO too.

#![forbid(unsafe_code)]

mod address;
mod atomic;
mod buffer;
mod completion;
mod context;
mod endpoint;
mod envelope;
mod error;
mod exports;
mod fifo;
mod inbox;
mod peer;
mod queues;
mod record;
mod selector;
#[cfg(test)]
mod sim;
mod task;
mod transmitter;
mod window;

pub use address::Address;
pub use atomic::{Atomic, Datatype, Operator};
pub use buffer::Buffer;
pub use completion::{Completion, Counters, Delay, Notice, Served};
pub use endpoint::Endpoint;
pub use envelope::{Envelope, Message, Pattern};
pub use error::{Error, Refusal};
pub use queues::Claim;
pub use window::{Place, Window, WindowKey};

/// The longest message whose send completes with no receive posted. Programs that grew up on
/// Open MPI over TCP rely on this much.
pub const EAGER_LIMIT: usize = 64 * 1024;

/// The bytes that an endpoint holds for messages with no receive, unless it is given
/// [another limit](Endpoint::set_unexpected_limit).
pub const UNEXPECTED_LIMIT: usize = 256 << 20;
