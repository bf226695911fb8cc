//! Remote memory operations over ordinary Ethernet.
//!
//! A [`Task`] attaches to its node's daemon and exports [`Region`]s of memory. Whoever has a
//! region's [`Handle`] can then write, read and change it from any node, whether or not its owner
//! is running.
//!
//! ```no_run
//! use mbcf_user::{Handle, Task};
//!
//! # fn main() -> mbcf_user::Result<()> {
//! // On one node:
//! let owner = Task::attach()?;
//! let region = owner.export(4096)?;
//! let text = region.handle().to_string();
//!
//! // On another, given that text:
//! let task = Task::attach()?;
//! let remote: Handle = text.parse()?;
//! task.write(remote.at(64), b"hello")?;
//! let ticket = task.fetch_add(remote, 1)?;
//! # Ok(()) }
//! ```
//!
//! Those calls block until the operation has taken effect. To overlap operations or set their
//! flags, build a [`PBox`] and [`post`](Task::post) or [`start`](Task::start) it. Messages go
//! through a [`Fifo`] or a [`Stream`], and a [`Signal`] runs a handler in the target. Tasks find
//! each other by name in the [`dir`]ectory, or start together as a [`Job`].
//!
//! The calls that end in `_async`, such as [`Task::call_async`] and [`Fifo::recv_async`], work on
//! any executor.

#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod admin;
mod attach;
mod backend;
mod backoff;
mod calls;
mod control;
mod copy;
mod copy_jobs;
pub mod dir;
mod error;
mod events;
mod failures;
mod fence;
mod flow;
mod futures;
mod handle;
pub mod job;
mod layer;
mod logical;
mod pauses;
mod pbox;
mod pending;
mod queue;
#[doc(hidden)]
pub mod raw;
mod region;
mod reply;
mod session;
mod signal;
mod task;
mod thread;

pub use attach::Options;
pub use copy::{Copier, Copying};
pub use error::{Error, Failure, Result};
pub use events::EventSource;
pub use fence::{Counts, Fence};
pub use flow::{Backlog, Flow, Load};
pub use handle::{Handle, LogicalTask, Sender};
pub use job::Job;
pub use mbcf_proto::layout::{RecordHeader, Rights};
pub use mbcf_proto::{Class, Effect, Fault, Key, Logic, MAX_RECORD, NodeId, Op, TaskId};
pub use pbox::{Data, PBox, Word};
pub use pending::Pending;
pub use queue::{Fifo, Notice, Record, Stream};
pub use region::{Region, Slice};
pub use reply::Reply;
pub use signal::{Call, Condition, Signal, SignalSpec};
pub use task::Task;

/// Compiles the examples of the guide.
#[cfg(doctest)]
#[doc = include_str!("../../docs/library.md")]
struct Guide;

/// Compiles the examples of copies and regions for one peer.
#[cfg(doctest)]
#[doc = include_str!("../../docs/offload.md")]
struct Offload;

/// Compiles the program of the tutorial.
#[cfg(doctest)]
#[doc = include_str!("../../docs/tutorial.md")]
struct Tutorial;

/// Compiles the example of the README.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;
