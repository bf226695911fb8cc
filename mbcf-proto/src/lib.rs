//! MBCF frames, command codes, statuses and shared layouts.
//!
//! This crate does no I/O. `docs/protocol.md` describes the same formats in prose.
//! A [`frame::Frame`] holds [`Request`]s and [`Reply`]s, or one [`control::Control`] message.
//!
//! `mbcf-user` re-exports some of these types, which makes their documented items stay compatible
//! from release to release. Those that only the product's own crates need are hidden.

#![forbid(unsafe_code)]

pub mod attach;
pub mod body;
mod command;
pub mod control;
mod cursor;
mod envelope;
pub mod frame;
mod ids;
pub mod layout;
pub mod link;
mod malformed;
mod op;
mod order;
mod reasons;
mod reply;
mod request;
mod status;
pub mod stream;
mod time;

pub use command::{Command, Flags};
pub use ids::{ClusterId, Endpoint, Epoch, Key, Lane, Life, NodeId, Serial, TaskId};
pub use malformed::Malformed;
pub use op::{Class, Logic, Op};
pub use order::Order;
pub use reply::Reply;
pub use request::{MAX_RECORD, Request};
pub use status::{Effect, Fault, Status};
pub use time::Nanos;
