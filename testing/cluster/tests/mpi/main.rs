//! Matched messages, and stock MPIs on the libfabric provider, in labs.

#[allow(dead_code, unused_imports)]
#[path = "../cluster/support/mod.rs"]
mod support;

mod ends;
mod flow;
mod job;
mod messages;
mod network;
mod process;
mod progress;
mod settings;
mod slurm;
mod stock;
mod windows;
