//! The sender's side of an operation, from its task's port to the queue for its destination.

mod copy_legs;
mod departure;
mod intake;
mod local;
mod queues;

pub(crate) use copy_legs::send_copy_legs;
pub(crate) use intake::Intake;
pub(crate) use local::Local;
pub(crate) use queues::Queues;
