//! All that `mbcfctl bench` and `mbcfctl demo` time: MBCF's tests, its peers, and the loops that
//! both go through.
//!
//! It is a crate of its own so that a release build need not optimise the rest of `mbcfctl`. Every
//! timed loop belongs here.

#![forbid(unsafe_code)]
// Only `mbcfctl` uses these items.
#![allow(missing_docs)]

pub mod client;
pub mod daemon;
pub mod demo;
pub mod distance;
pub mod figure;
mod layout;
mod payload;
pub mod peers;
mod rendezvous;
pub mod scale;
pub mod server;
pub mod test;
pub mod timing;
