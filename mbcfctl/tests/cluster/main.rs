//! The product as its users meet it: real daemons, tasks and frames in a lab.
//!
//! Tests named `needs_root_*` are ignored unless asked for, which `scripts/test` does as root.
//! The other ignored tests are roles for child processes.

#[allow(dead_code, unused_imports)]
mod support;

mod model;
