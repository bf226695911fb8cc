//! The two things that the daemon says to systemd, if that started it.

use std::env;
use std::os::unix::fs::MetadataExt;

/// The variable alone proves nothing, since it is inherited past a redirection.
pub(crate) fn stderr_is_journal() -> bool {
    let named = env::var("JOURNAL_STREAM").unwrap_or_default();
    crate::stderr::metadata().is_ok_and(|file| named == format!("{}:{}", file.dev(), file.ino()))
}

/// Says that tasks can attach, so that the units ordered after this one may start.
pub(crate) fn notify_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        log::warn!("cannot tell systemd that the daemon is ready: {error}; check NOTIFY_SOCKET");
    }
}
