//! The product as its users meet it: real daemons, tasks and frames in a lab.
//!
//! Tests named `needs_root_*` are ignored unless asked for, which `scripts/test` does as root.
//! The other ignored tests are roles for child processes.

mod allocation;
mod atomics;
mod barrier;
mod churn;
mod completion;
mod copies;
mod deaths;
mod exclusive;
mod failover;
mod flags;
mod lanes;
mod load;
mod model;
mod neighbours;
mod network_faults;
mod privilege;
mod provider;
mod queues;
mod refusals;
mod secret;
mod signals;
mod startup;
mod strangers;
mod streams;
mod support;
mod transfers;
mod wire;
mod wrap;
