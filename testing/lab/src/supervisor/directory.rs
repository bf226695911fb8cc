//! The lab's private temporary directory.

use std::path::{Path, PathBuf};
use std::{env, fs};

use nix::unistd::mkdtemp;

use crate::error::{Context, Result};
use crate::shared_memory::SharedMemory;

/// Leaves room for our own names within the 108 bytes of a Unix socket's address.
const LONGEST_PARENT: usize = 64;

/// Open to its user alone, and removed when dropped.
pub(super) struct Directory {
    path: PathBuf,
    /// A lab does without, where the machine has no place for it.
    _shared_memory: Option<SharedMemory>,
}

impl Directory {
    pub fn create() -> Result<Self> {
        let parent = Some(env::temp_dir()).filter(|path| is_usable(path));
        let parent = parent.unwrap_or_else(|| "/tmp".into());
        mkdtemp(&parent.join("mbcf-lab-XXXXXX"))
            .map(|path| Self {
                _shared_memory: SharedMemory::create(&path).ok(),
                path,
            })
            .map_err(|errno| format!("{}; point TMPDIR at a writable one", errno.desc()))
            .trying_to(format_args!("write in the directory {}", parent.display()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.path) {
            eprintln!("mbcfctl: cannot remove {}: {error}", self.path.display());
        }
    }
}

/// Whether paths below it can serve as socket addresses and as an entry of `PATH`.
fn is_usable(parent: &Path) -> bool {
    let fits = |text: &str| text.len() <= LONGEST_PARENT && !text.contains(':');
    parent.is_absolute() && parent.to_str().is_some_and(fits)
}
