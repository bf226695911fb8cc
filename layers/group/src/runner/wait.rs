//! One body for a call that blocks and for its `_async` form.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

/// How a call waits. Each call is written once, as a future, which [`blocking`] runs for those that
/// block.
#[derive(Clone, Copy)]
pub(crate) enum Wait {
    /// The thread blocks, for at most this long at a time.
    Blocking(Duration),
    Async,
}

/// Runs a future all of whose waits are [`Wait::Blocking`].
pub(crate) fn blocking<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking wait does not yield"),
    }
}
