//! Images in files.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{self, Path};

use mbcf_user::Task;
use tempfile::NamedTempFile;

use super::Image;
use crate::frozen::Frozen;
use crate::{Error, MAX_IMAGE, Result};

/// Stops a task, saves it with `state`, and closes it, so that the file has all that peers did to
/// it. If the file cannot be written, the task goes on.
pub fn suspend(task: &Task, path: impl AsRef<Path>, state: &[u8]) -> Result<()> {
    let mut frozen = Frozen::begin(task)?;
    Image::of(&frozen, state)?.save(path)?;
    frozen.retire();
    Ok(())
}

impl Image {
    /// Writes a file that only this user can read. It replaces an older one whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let write = || {
            let path = path::absolute(path)?;
            let directory = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
            let mut file = NamedTempFile::new_in(directory)?;
            file.write_all(self.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            File::open(directory)?.sync_all()
        };
        write().map_err(|cause| trouble(path, cause))
    }

    /// Reads a file, and checks it as [`Image::from_bytes`] does.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let (path, mut bytes) = (path.as_ref(), Vec::new());
        let file = File::open(path).map_err(|cause| trouble(path, cause))?;
        let len = file.metadata().map_or(0, |metadata| metadata.len());
        if len > MAX_IMAGE as u64 {
            return Err(Error::TooLarge(len));
        }
        // A pipe does not tell its length.
        let read = file.take(MAX_IMAGE as u64 + 1).read_to_end(&mut bytes);
        read.map_err(|cause| trouble(path, cause))?;
        Self::from_bytes(bytes)
    }
}

fn trouble(path: &Path, cause: io::Error) -> Error {
    let path = path.into();
    Error::File { path, cause }
}
