//! The two things that the daemon says to systemd, if that started it.

use std::env;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// The variable alone proves nothing, since it is inherited past a redirection.
pub(crate) fn stderr_is_journal() -> bool {
    let stderr = io::stderr().as_fd().try_clone_to_owned();
    let stderr = stderr.and_then(|fd| File::from(fd).metadata());
    let named = env::var("JOURNAL_STREAM").unwrap_or_default();
    stderr.is_ok_and(|file| named == format!("{}:{}", file.dev(), file.ino()))
}

/// Says that tasks can attach, so that the units ordered after this one may start.
pub(crate) fn notify_ready() {
    let Some(path) = env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match path.as_encoded_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&path),
    };
    let send = |address| UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address);
    if let Err(error) = address.and_then(send) {
        log::warn!("cannot tell systemd that the daemon is ready: {error}; check NOTIFY_SOCKET");
    }
}
