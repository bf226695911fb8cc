//! The target's side of an operation, whichever way its commands have come.

mod consumer;
mod ops;
mod responder;

pub use consumer::{Consumer, Delivery};
pub(crate) use ops::Arrival;
pub(crate) use responder::Responder;
