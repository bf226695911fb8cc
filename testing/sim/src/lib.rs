//! A seeded simulator that checks MBCF engines against a model.
//!
//! A [`Cluster`] runs real engines and ports on a network with virtual time and bad [`NetworkFaults`].
//! Three workloads judge it. [`commands`] compares every command with a plain model of memory while
//! channels survive. [`journal`] checks what must still hold when they do not.
//! [`directory`] does both for MDIR.
//!
//! A failing test prints its seed. `MBCF_SIM_SEED=n` replays that one, and `MBCF_SIM_SEEDS=n` runs
//! the first `n` in each test.

#![forbid(unsafe_code)]

mod cluster;
pub mod commands;
pub mod directory;
mod generate;
pub mod journal;
mod model;
mod network;
mod network_faults;
mod pair;
mod seeds;
mod sim_lane;
mod streams;
mod task;

pub use cluster::Cluster;
pub use generate::vary_fields;
pub use network::{Link, Network, Packet};
pub use network_faults::NetworkFaults;
pub use seeds::for_seeds;
pub use streams::{SharedStreams, StreamFaults, StreamNetwork};
pub use task::{Task, Ticket};
