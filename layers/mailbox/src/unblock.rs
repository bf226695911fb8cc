//! Calls that block, as futures.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;

use futures_channel::oneshot;

/// Runs `work` on a thread of its own, for calls that are rare and may take seconds.
///
/// Dropping the future does not stop the thread. `work` is given the means to ask whether that has
/// happened, and its result is then dropped on that thread.
pub async fn unblock<T, E>(
    work: impl FnOnce(&dyn Fn() -> bool) -> Result<T, E> + Send + 'static,
) -> Result<T, E>
where
    T: Send + 'static,
    E: From<mbcf_user::Error> + Send + 'static,
{
    let (sender, outcome) = oneshot::channel();
    let run = move || {
        let is_cancelled = || sender.is_canceled();
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&is_cancelled)));
        _ = sender.send(outcome);
    };
    let thread = thread::Builder::new().name("mbcf-blocking".into());
    thread.spawn(run).map_err(mbcf_user::Error::from)?;
    let outcome = outcome.await.expect("the thread always answers");
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}
