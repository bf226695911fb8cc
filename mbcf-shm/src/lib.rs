//! Memory that others can change at any time, and rings in it.
//!
//! A peer, a task or the daemon may write shared memory while we look at it, so no Rust
//! reference to plain bytes ever points into it. A [`Block`] owns such memory and a [`Span`] is a
//! checked view of it that only copies bytes or hands out atomics. Those two modules hold all of
//! this crate's `unsafe`; the structures built on them are safe code.

#![deny(unsafe_code)]

#[allow(unsafe_code)]
mod block;
pub mod pipe;
pub mod port;
pub mod queue;
mod ring;
#[allow(unsafe_code)]
mod span;
pub mod wake;

pub use block::Block;
pub use span::{Source, Span};
