//! The lab's private temporary directory.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{env, io};

use tempfile::TempDir;

use crate::error::{Context, Result};

/// Leaves room for our own names within the 108 bytes of a Unix socket's address.
const LONGEST_PARENT: usize = 64;

pub(crate) fn create() -> Result<TempDir> {
    let parent = Some(env::temp_dir()).filter(|path| is_usable(path));
    let parent = parent.unwrap_or_else(|| "/tmp".into());
    private(&parent, "mbcf-lab-")
        .map_err(|error| format!("{error}; point TMPDIR at a writable one"))
        .trying_to(format_args!("write in the directory {}", parent.display()))
}

/// A new directory that is open to our user alone.
pub(crate) fn private(parent: &Path, prefix: &str) -> io::Result<TempDir> {
    tempfile::Builder::new()
        .prefix(prefix)
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(parent)
}

/// Whether paths below it can serve as socket addresses and as an entry of `PATH`.
fn is_usable(parent: &Path) -> bool {
    let fits = |text: &str| text.len() <= LONGEST_PARENT && !text.contains(':');
    parent.is_absolute() && parent.to_str().is_some_and(fits)
}
