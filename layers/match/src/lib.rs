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
//! sender's *offer*.

#![forbid(unsafe_code)]

mod address;
mod atomic;
mod buffer;
mod completion;
mod context;
mod endpoint;
mod envelope;
mod error;
mod peer;
mod record;
#[cfg(test)]
mod sim;
mod task;
mod window;

pub use address::Address;
pub use atomic::{Atomic, Datatype, Operator};
pub use buffer::Buffer;
pub use completion::{Completion, Counters, Message, Notice};
pub use endpoint::{Claim, Endpoint};
pub use envelope::{Envelope, Pattern};
pub use error::{Error, Refusal};
pub use window::{Place, Window, WindowKey};

/// The longest message that travels with its header, through the FIFO.
pub const EAGER_LIMIT: usize = 16 * 1024;
