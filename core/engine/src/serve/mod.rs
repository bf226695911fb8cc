//! The target's side of an operation, whichever way its commands have come.

mod ops;
mod responder;

pub(crate) use ops::{Arrival, is_plain_write};
pub(crate) use responder::Responder;
