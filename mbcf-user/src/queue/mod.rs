//! FIFOs and streams in the task's own memory.

mod fifo;
mod notice;
mod ring;
mod send;
mod stream;

pub use fifo::{Fifo, Record};
pub use notice::Notice;
pub use stream::Stream;
