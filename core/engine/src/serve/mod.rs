//! The target's side of an operation, whichever way its commands have come.

mod ops;
mod responder;

pub(crate) use ops::Arrival;
pub(crate) use responder::Responder;
