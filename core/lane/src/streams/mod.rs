//! The TCP connections behind an engine's streams.
//!
//! A lane may live in another network namespace than its link, and a firewall wants one port. So
//! one [`Broker`], a thread of the daemon's, makes and accepts the connections of all of a node's
//! engines. It passes each socket to its engine's [`Sockets`], and has no part in the traffic.

mod broker;
mod listeners;
mod message;
mod sockets;

pub use broker::Broker;
pub use listeners::StreamLink;
pub(crate) use sockets::Sockets;
