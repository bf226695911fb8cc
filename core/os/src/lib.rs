//! Safe wrappers over the Linux calls that MBCF needs.
//!
//! | Module | For |
//! |---|---|
//! | [`link`] | Frames to and from other nodes, on raw Ethernet or UDP |
//! | [`socket`] | Messages and descriptors between a task and its daemon |
//! | [`memory`] | Memory shared between processes |
//! | [`futex`], [`bell`], [`channel`], [`poll`] | Sleeping and waking |
//! | [`process`] | Signals, forks, limits, privilege and scheduling |
//! | [`tap`] | Copies of frames, for a capture |
//!
//! Every descriptor made or received here is closed on `exec`, and none that a task holds is 0, 1
//! or 2.

pub mod bell;
pub mod channel;
pub mod futex;
pub mod link;
pub mod memory;
pub mod poll;
pub mod process;
pub mod published;
pub mod socket;
pub mod tap;
pub mod thread;
pub mod timer;

mod bpf;
mod descriptor;
mod mapping;
mod sys;
