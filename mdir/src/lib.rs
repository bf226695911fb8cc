//! MDIR, the memory-based directory: its types and its protocol, with no I/O and no clock.
//!
//! Each daemon runs a [`Node`], which a [`Service`] joins to its engine. An entry lives on its
//! owner's node, and there is no server:
//!
//! - `node::claim` wins a key by asking every other node.
//! - `node::change` lets the owner change it, and `node::session` keeps the others' caches in step.
//! - `node::handover` hands it to another task.
//! - `node::cache` keeps what other nodes have, within a limit.
//! - `node::lookup` finds entries. Their contents are read over MBCF, and never pass through here.
//!
//! `docs/directory.md` has the promises and the message formats.

#![forbid(unsafe_code)]

mod codec;
mod driver;
mod entry;
mod message;
mod name;
mod node;
mod refusal;
mod request;
mod service;
mod usage;

pub use codec::Codec;
pub use driver::{Caller, Client, ClientAction, Config, Output};
pub use entry::{Entry, Flags, MAX_CONTENTS, Party, Place};
pub use message::MAX_MESSAGE;
pub use name::Name;
pub use node::{CACHE_BYTES, MAX_ENTRIES, Node};
pub use refusal::Refusal;
pub use request::{Change, Request, Response};
pub use service::Service;
pub use usage::Usage;
