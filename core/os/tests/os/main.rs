//! Tests against the real kernel. They need `unshare`, `ip`, `tc` and user namespaces.

#[macro_use]
mod support;

mod ethernet;
mod lanes;
mod memory;
mod process;
mod socket;
mod udp;
mod waking;
