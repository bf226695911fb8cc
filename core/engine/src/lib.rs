//! One MBCF lane's logic, with no I/O and no clock.
//!
//! The daemon, a direct lane and the simulator all run this [`Engine`]. Each row of modules uses
//! only those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `engine` | What a driver calls, and whose each arriving frame is |
//! | `send` | From a task's port to the queue for a destination |
//! | `peer` | Finding another engine, opening a channel to it, and noticing when it has gone |
//! | `channel` | Commands and replies in frames, with a `send` and a `serve` side |
//! | `context` | What all peers share |
//! | `serve`, `transport`, `stream`, `outbox` | Carrying out a command; carrying frames |
//! | `task` | A task's memory, and its operations under way |
//! | The rest | Settings, counters, figures and seals |
//!
//! A FETCH_ADD goes from `send::intake` through `channel::send::issue` and `transport` to the target.
//! There `serve::responder` checks the task and key, `serve::ops::atomic` adds, and `channel::serve`
//! writes the reply. Back home, `channel::send::unacked` stores the old value.

#![forbid(unsafe_code)]

mod channel;
mod config;
mod context;
mod counters;
mod engine;
mod figures;
mod guessing;
mod limits;
mod outbox;
mod peer;
pub mod seal;
mod send;
mod serve;
mod stream;
mod task;
mod token_bucket;
mod transport;

pub use config::{Config, Entropy, LaneTable, NoLanes};
pub use counters::Counters;
pub use engine::{Engine, Mismatch, Stranger, TaskReport};
pub use figures::{Carrier, ChannelFigures, RegionFigures, TaskFigures};
pub use limits::{Limits, User};
pub use mbcf_proto::Nanos;
pub use peer::Duplicate;
pub use serve::{Consumer, Delivery};
pub use stream::{StreamEvent, StreamId, StreamPath, Streams};
pub use task::{AddressSpace, Authority, FailedInjection, Injection, RegionError, Traffic};
pub use token_bucket::TokenBucket;
