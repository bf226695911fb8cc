//! Moves a task to another node, with its regions, FIFOs and directory entries.
//!
//! ```no_run
//! use std::time::Duration;
//! use mbcf_migrate::{Follower, Host, migrate};
//! use mbcf_user::{Options, PBox, Task};
//!
//! # fn main() -> mbcf_migrate::Result<()> {
//! let minute = Duration::from_secs(60);
//!
//! // The task that moves:
//! let task = Task::attach()?;
//! let counter = task.export(8)?;
//! task.directory().publish("counter", counter.handle())?;
//! migrate(&task, "spare", b"what the program must know", minute)?;
//!
//! // A process on another node, in which it goes on:
//! let arrival = Host::open(&Options::new(), "spare")?.accept(minute)?;
//!
//! // Its peers, before, during and after:
//! let mut counter = Follower::new(&Task::attach()?, "counter", minute)?;
//! counter.call(|at| PBox::fetch_add(at, 1u64))?;
//! # Ok(()) }
//! ```
//!
//! A [`Host`] receives a task, and a [`Follower`] finds it again. A [`Departure`] takes a move in two steps. An [`Image`] is what travels, and can also be kept in
//! a file.

#![forbid(unsafe_code)]

mod arrival;
mod control_block;
mod departure;
mod error;
mod follower;
mod frozen;
mod host;
mod image;
mod successor;

pub use arrival::Arrival;
pub use departure::{Departure, migrate};
pub use error::{Error, Result};
pub use follower::Follower;
pub use host::Host;
pub use image::Image;
pub use image::file::suspend;

/// The most bytes in an image: 1 GiB.
pub const MAX_IMAGE: usize = 1 << 30;

/// Compiles the examples of the guide.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/migration.md")]
struct Guide;
