//! The operator's commands, the config file and the package, against real daemons.

mod config;
mod doctor;
mod hosts;
mod manual;
mod memory;
mod metrics;
mod packaging;
mod secret;
mod seeing;
#[allow(dead_code)]
#[path = "../directory/support.rs"]
mod shared;
mod support;
mod tasks;
