//! Memory that others can change at any time, and rings in it.
//!
//! A peer, a task or the daemon may write shared memory while we look at it, so no Rust
//! reference to plain bytes ever points into it. A [`Block`] owns such memory and a [`Span`] is a
//! checked view of it that only copies bytes or hands out atomics.

mod block;
mod span;

pub use block::Block;
pub use span::{Source, Span};
