//! Waiting with the GIL released.

use std::time::Duration;

use mbcf_user::Error;
use mbcf_user::raw::Backoff;
use pyo3::prelude::*;

use crate::error::raise;

/// How long a wait goes without looking for Ctrl-C: less than a person notices.
const SIGNAL_CHECK: Duration = Duration::from_millis(50);

/// Waits without the GIL until `check` gives something, or a signal's handler raises.
pub fn wait<T: Send>(
    py: Python<'_>,
    task: &mbcf_user::Task,
    timeout: Option<f64>,
    mut check: impl FnMut() -> mbcf_user::Result<Option<T>> + Send,
) -> PyResult<T> {
    let backoff = Backoff::new(duration(timeout));
    loop {
        let slice = backoff.left().unwrap_or_default().min(SIGNAL_CHECK);
        let found = py.detach(|| {
            let mut found = None;
            let waited = task.wait_until(slice, || {
                found = found.take().or_else(|| check().transpose());
                found.is_some()
            });
            found.unwrap_or(Err(waited.err().unwrap_or(Error::TimedOut)))
        });
        match found {
            Err(Error::TimedOut) if backoff.left().is_ok() => py.check_signals()?,
            found => return found.map_err(raise),
        }
    }
}

/// `None`, and whatever is too long to hold, have no end.
pub fn duration(seconds: Option<f64>) -> Duration {
    let fit = |seconds: f64| Duration::try_from_secs_f64(seconds.max(0.0)).ok();
    seconds.and_then(fit).unwrap_or(Duration::MAX)
}
