//! Groups: members that all see the same messages, joins and deaths, in the same order.
//!
//! ```no_run
//! use std::time::Duration;
//! use mbcf_group::{Event, Group};
//!
//! # fn main() -> mbcf_group::Result<()> {
//! let task = mbcf_user::Task::attach()?;
//! let mut group = Group::join(&task, "chat", Duration::from_secs(60))?;
//! group.send(b"hello")?;
//! loop {
//!     match group.recv()? {
//!         Event::Message { from, data } => println!("{from}: {} bytes", data.len()),
//!         other => println!("{other:?}"),
//!     }
//! }
//! # }
//! ```
//!
//! An [`Outsider`] sends to a [`Group`] without joining it. A [`Replicated`] object is a group
//! whose messages are operations on a value, of which each member keeps a copy. Every call that waits
//! has a form that ends in `_async`, for any executor.

#![forbid(unsafe_code)]

mod codec;
mod error;
mod founding;
mod group;
mod inbox;
mod member;
mod outsider;
mod protocol;
mod replicated;
mod roster;
mod runner;
mod transport;

pub use error::{Error, Result};
pub use founding::Founding;
pub use group::Group;
pub use member::{Departure, Event, Member};
pub use outsider::Outsider;
pub use replicated::{Object, Replicated};

/// The most members of a group.
pub const MAX_MEMBERS: usize = 256;

/// The most bytes in a message, an encoded operation or a value of a collective call: 16 MiB.
pub const MAX_MESSAGE: usize = 16 << 20;

/// Compiles the examples of the guide.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/groups.md")]
struct Guide;
