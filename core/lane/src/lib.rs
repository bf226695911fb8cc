//! Drives an MBCF engine over real links.
//!
//! The daemon and a direct lane do the same work in the same way: move frames between an engine,
//! the network and the node's other lanes, wake tasks, and spin or sleep in between.
//! A [`Driver`] does the moving, a [`Pacer`] decides when to sleep, and the daemon's [`Broker`]
//! makes the connections for streams.

#![forbid(unsafe_code)]

mod clock;
mod doorbell;
mod driver;
mod lane_status;
mod neighbours;
mod node_shm;
mod pacer;
mod revision;
mod streams;
mod totals;
pub mod wake;

pub use clock::now;
pub use doorbell::Doorbell;
pub use driver::{Driver, Identity};
pub use lane_status::{LaneStatus, MAX_LISTED_REGIONS, Reading};
pub use neighbours::Neighbours;
pub use node_shm::NodeShm;
pub use pacer::{Pace, Pacer, Role};
pub use streams::{Broker, StreamLink};
pub use totals::Totals;
