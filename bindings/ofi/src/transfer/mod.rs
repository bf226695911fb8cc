//! The calls that move data. libfabric has many forms of each; all become one `Call`.

mod atomic;
mod atomic_forms;
mod call;
mod forms;
mod message;
mod open_mpi;
mod rma;

pub(crate) use atomic::query_atomic;
pub(crate) use atomic_forms::ATOMIC_OPS;
pub(crate) use forms::{MSG_OPS, RMA_OPS, TAGGED_OPS};
