//! The sole right to a socket's path, which ends with its holder however that dies.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Connection, MAX_PATH};

/// Why a daemon cannot listen at a path.
#[derive(Debug, thiserror::Error)]
pub enum BindError {
    /// A live process holds the path.
    #[error("a daemon is already running at {0}: stop it, or choose another socket path")]
    InUse(PathBuf),
    /// Something else is at the path.
    #[error("{0} exists and is not a socket: move it, or choose another socket path")]
    NotASocket(PathBuf),
    /// The path does not fit in a socket address.
    #[error("the socket path {0} is longer than {MAX_PATH} bytes: choose a shorter one")]
    TooLong(PathBuf),
    /// The kernel refused.
    #[error("cannot listen at {0}: {1}; choose a socket path in a directory that you can write")]
    Io(PathBuf, io::Error),
}

/// A lock on `PATH.lock`. Dropping it removes the socket at `PATH` and the lock file.
#[derive(Debug)]
pub(super) struct Claim {
    socket: PathBuf,
    // Dropped after the socket is removed, or we might remove a successor's.
    _lock: Lock,
}

impl Claim {
    /// Takes `path`, and leaves it free to bind.
    pub(super) fn take(path: &Path) -> Result<Self, BindError> {
        let failed = |error| BindError::Io(path.into(), error);
        if path.as_os_str().len() > MAX_PATH {
            return Err(BindError::TooLong(path.into()));
        }
        // The process may change directory before it cleans up.
        let socket = std::path::absolute(path).map_err(failed)?;
        socket
            .parent()
            .map_or(Ok(()), create_public_directory)
            .map_err(failed)?;
        let lock = Lock::take(&socket).map_err(failed)?;
        let lock = lock.ok_or_else(|| BindError::InUse(path.into()))?;
        match fs::symlink_metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(failed(error)),
            Ok(found) if !found.file_type().is_socket() => {
                return Err(BindError::NotASocket(path.into()));
            }
            // The lock speaks only for daemons, and only while nobody deletes its file.
            Ok(_) => match Connection::connect(path, Duration::ZERO).map_err(|e| (e.kind(), e)) {
                Err((ErrorKind::ConnectionRefused, _)) => fs::remove_file(path).map_err(failed)?,
                Err((ErrorKind::PermissionDenied, error)) => return Err(failed(error)),
                _ => return Err(BindError::InUse(path.into())),
            },
        }
        Ok(Self {
            socket,
            _lock: lock,
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.socket).is_ok_and(|found| found.file_type().is_socket()) {
            let _ = fs::remove_file(&self.socket);
        }
    }
}

#[derive(Debug)]
struct Lock {
    path: PathBuf,
    file: File,
}

impl Lock {
    /// Returns `None` if another process holds the lock.
    fn take(socket: &Path) -> io::Result<Option<Self>> {
        let mut path = socket.to_path_buf();
        path.as_mut_os_string().push(".lock");
        let mut options = File::options();
        // Private, since anyone who could open the file could keep the daemon from starting.
        options.write(true).create(true).mode(0o600);
        options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        loop {
            let file = options.open(&path)?;
            match file.try_lock() {
                Ok(()) if is_at(&file, &path) => return Ok(Some(Self { path, file })),
                // Its last holder removed the file between our opening and locking it.
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // A file with contents is somebody's own, and only happens to have our name.
        let empty = self.file.metadata().is_ok_and(|found| found.len() == 0);
        if empty && is_at(&self.file, &self.path) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let identity = |found: fs::Metadata| (found.dev(), found.ino());
    file.metadata().map(identity).ok() == fs::symlink_metadata(path).map(identity).ok()
}

/// Creates the missing directories so that every user can reach the socket, whatever the umask.
fn create_public_directory(path: &Path) -> io::Result<()> {
    if path.exists() {
        return Ok(());
    }
    path.parent().map_or(Ok(()), create_public_directory)?;
    match fs::create_dir(path) {
        Ok(()) => fs::set_permissions(path, Permissions::from_mode(0o755)),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        Err(error) => Err(error),
    }
}
