//! The lab's own `/dev/shm`, which goes with it.
//!
//! A program that is killed leaves its shared memory there, where it would take RAM until the
//! machine restarts. Each command has mounts of its own, so what they share is a directory in the
//! machine's `/dev/shm`, which a link in the lab's directory names.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use tempfile::TempDir;

use crate::directory;
use crate::enter::bind;

const SHARED: &str = "/dev/shm";
const PREFIX: &str = "mbcf-shm-";
const LINK: &str = "shm";

/// For the lab in this directory.
pub(crate) fn create(lab: &Path) -> io::Result<TempDir> {
    let private = directory::private(SHARED.as_ref(), PREFIX)?;
    // Every user of the lab may write in it, and the machine's other users cannot reach it.
    let own = private.path().join(LINK);
    fs::create_dir(&own)?;
    fs::set_permissions(&own, Permissions::from_mode(0o1777))?;
    symlink(own, lab.join(LINK))?;
    Ok(private)
}

/// Covers the machine's, but for its directories, in which users keep programs and labs.
pub(crate) fn mount(lab: &Path) -> io::Result<()> {
    // A command that was started in the lab has it already, and so finds nothing at the link.
    let own = lab.join(LINK).canonicalize()?;
    for entry in fs::read_dir(SHARED)?.flatten() {
        let name = entry.file_name();
        let is_directory = entry.file_type().is_ok_and(|kind| kind.is_dir());
        if is_directory && !name.to_string_lossy().starts_with(PREFIX) {
            let _ = fs::create_dir(own.join(&name));
            let _ = bind(&entry.path(), own.join(&name));
        }
    }
    Ok(bind(&own, SHARED)?)
}
