//! A reliable, ordered stream of frames each way between two engines.
//!
//! The transport knows nothing of commands. It does carry one number for the layer above, `done`,
//! and delivers it in order with the frames.

mod draft;
mod pool;
mod receiver;
mod rtt;
mod sender;
mod window;

pub(crate) use draft::Draft;
pub(crate) use pool::Pool;
pub(crate) use receiver::{Receiver, Verdict};
pub(crate) use sender::{Origin, Sender, StreamedFrame};

use crate::Nanos;

/// The most frames that may be unacknowledged.
pub(crate) const MAX_WINDOW: usize = 1024;

/// How long an acknowledgement waits for a frame to ride on.
const ACK_DELAY: Nanos = Nanos::micros(100);
