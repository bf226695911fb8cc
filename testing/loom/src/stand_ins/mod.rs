//! What the product's files get here in place of atomics, shared memory and the kernel.

pub mod atomic;
pub mod kernel;
pub mod node_shm;
pub mod span;
