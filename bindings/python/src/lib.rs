//! `mbcf._native`: what the Python package needs of the library. Programs use `python/mbcf`.
//!
//! Whatever takes time is an object that can be polled, or waited for with the GIL released and with an
//! eye on signals: an `Operation` on memory, a `Fifo`, or a `Call` that runs on a thread of its own.

mod call;
mod error;
mod handle;
mod operation;
mod region;
mod started;
mod task;
mod transfer;
mod wait;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        call::Call,
        error::{Error, NotFoundError, OperationError, QueueFullError},
        handle::Handle,
        operation::Operation,
        region::{Fifo, Region},
        task::{Job, Task},
    };
}
