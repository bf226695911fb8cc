//! The calls that move data. libfabric has many forms of each; all become one `Call`.

mod atomic;
mod atomic_forms;
mod call;
mod message;
mod open_mpi;
mod rma;
mod tagged;
mod untagged;

pub(crate) use atomic::query_atomic;
pub(crate) use atomic_forms::ATOMIC_OPS;
pub(crate) use rma::RMA_OPS;
pub(crate) use tagged::TAGGED_OPS;
pub(crate) use untagged::MSG_OPS;
