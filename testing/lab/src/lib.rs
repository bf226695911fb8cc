//! A private MBCF cluster on one machine, with no root and no external tools.
//!
//! ```no_run
//! use mbcf_lab::{Config, Lab};
//!
//! let lab = Lab::start(Config::new("target/release/mbcfctl").nodes(2).loss(1.0))?;
//! println!("attach to node 2 at {}", lab.socket(2).display());
//! lab.command(1, "ping").args(["-c1", "node2"]).status()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Linux lets only a single-threaded process make or enter a user namespace, so the *owner* of a
//! [`Lab`] stays outside and runs `mbcfctl` again for the two jobs that need to be inside:
//!
//! - The *supervisor* builds the network, holds its namespaces and injects faults. It outlives the
//!   owner just long enough to clean up, which is why even SIGKILL leaves nothing behind.
//! - Each command starts as a stub that enters its node and then becomes the real program.

#![forbid(unsafe_code)]

mod address;
mod config;
mod control;
mod daemon;
mod directory;
mod enter;
mod error;
mod faults;
mod identity;
mod lab;
mod layout;
mod netlink;
mod network;
mod shared_memory;
mod supervisor;

pub use address::{INTERFACE, STANDBY_INTERFACE};
pub use config::{Config, Link, MAX_NODES};
pub use error::{Error, Result};
pub use faults::Throttle;
pub use lab::{Captured, Lab};
#[doc(hidden)]
pub use layout::Layout;
pub use nix::sys::signal::Signal;

/// What the program given to [`Config::new`] must run when the lab calls it again.
#[doc(hidden)]
pub mod hooks {
    pub use crate::enter::enter;
    pub use crate::supervisor::keep;

    /// The subcommand that calls [`keep`]. It takes no arguments.
    pub const KEEP: &str = "lab-keep";
    /// The subcommand that calls [`enter`]. It takes `DIRECTORY NODE -- PROGRAM [ARGUMENT]...`.
    pub const ENTER: &str = "lab-enter";
    /// The subcommand that runs a daemon. It takes the arguments of `mbcfd`.
    pub const DAEMON: &str = "daemon";
    /// The subcommand that writes a secret. It takes the name of a new file.
    pub const KEYGEN: &str = "keygen";
}
