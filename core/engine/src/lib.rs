//! One MBCF lane's logic, with no I/O and no clock.
//!
//! The daemon, a direct lane and the simulator all run this [`Engine`]. A FETCH_ADD passes
//! through these modules:
//!
//! 1. `intake` copies its descriptor out of the task's port, and `operation` checks it.
//! 2. `channel::issue` writes it into a frame, which `transport` delivers once and in order.
//! 3. At the target, `dispatch` finds the channel, `responder` checks the task and key,
//!    `ops::atomic` adds, and `channel::serve` writes the reply.
//! 4. Back home, `channel::unacked` stores the old value and `task` completes the slot.

#![forbid(unsafe_code)]

mod admin;
mod channel;
mod config;
mod context;
mod copy_job;
mod counters;
mod departure;
mod discovery;
mod dispatch;
mod egress;
mod engine;
mod flows;
mod guessing;
mod ingress;
mod intake;
mod limits;
mod local;
mod losses;
mod operation;
mod ops;
mod outbox;
mod peer;
mod responder;
pub mod seal;
mod space;
mod stream;
mod task;
mod time;
mod token;
mod trace;
mod transport;

pub use admin::{Authority, Mismatch, Stranger, TaskReport, Traffic};
pub use channel::Carrier;
pub use config::{Config, Entropy, LaneTable, NoLanes};
pub use counters::Counters;
pub use discovery::Duplicate;
pub use engine::Engine;
pub use limits::{Limits, User};
pub use peer::PeerReport;
pub use space::{AddressSpace, RegionError};
pub use stream::{StreamEvent, StreamId, StreamPath, Streams};
pub use time::Nanos;
