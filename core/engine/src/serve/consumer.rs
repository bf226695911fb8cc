//! A FIFO's reader, taking records straight from their frames.

use mbcf_proto::{NodeId, TaskId};
use mbcf_shm::Source;

/// A record that is about to go into a FIFO. Its target has admitted it.
#[derive(Clone, Copy)]
pub struct Delivery<'a> {
    /// Who sent it.
    pub sender: (NodeId, TaskId),
    /// The address of the FIFO.
    pub fifo: u64,
    /// Its bytes.
    pub data: Source<'a>,
}

/// Is offered FIFO records as they arrive, and returns whether it has taken one. That record then
/// counts as put in its FIFO and read, which saves a copy. Any other goes into the FIFO as usual.
///
/// It must own the FIFO that it takes from, and take nothing while that holds an earlier record.
/// It runs inside the engine, so it cannot send.
pub type Consumer<'a> = Option<&'a dyn Fn(&Delivery<'_>) -> bool>;
