//! What is built over the library, between real daemons and under loss.
//!
//! The ignored tests are roles for child processes.

mod active;
mod flows;
mod futures;
mod groups;
mod migration;
#[allow(dead_code, unused_imports, reason = "the cluster tests use the rest")]
#[path = "../cluster/support/mod.rs"]
mod support;
