//! Gives a launcher its host file as plain text.
//!
//! Open MPI stops at a CRLF, and after a byte-order mark it goes on with the wrong hosts.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::IntoRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;
use rustix::fs::{MemfdFlags, memfd_create};

/// How Open MPI and MPICH name a host file, less the dashes.
const OPTIONS: [&str; 4] = ["hostfile", "machinefile", "default-hostfile", "f"];

/// Replaces each host file that is not plain by a copy that is. The program's arguments are its own.
pub(super) fn make_plain(arguments: &mut [OsString]) -> Result<()> {
    let mut words = arguments.iter_mut();
    while let Some(word) = words.next() {
        let option = word.to_str().and_then(|word| word.strip_prefix('-'));
        match option.map(|name| OPTIONS.contains(&name.trim_start_matches('-'))) {
            Some(true) => words.next().map_or(Ok(()), replace)?,
            None if is_program(word) => break,
            _ => {}
        }
    }
    Ok(())
}

fn is_program(word: &OsStr) -> bool {
    let runs = |path: &Path| {
        fs::metadata(path)
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let search = env::var_os("PATH").unwrap_or_default();
    runs(word.as_ref()) || env::split_paths(&search).any(|directory| runs(&directory.join(word)))
}

fn replace(path: &mut OsString) -> Result<()> {
    // A pipe can be read only once, and what is missing is for the launcher to report.
    if !Path::new(path).is_file() {
        return Ok(());
    }
    let text = mbcf_daemon::text::read(path.as_ref())?;
    if text.as_bytes() != fs::read(&path)? {
        // The launcher inherits it, so there is no file to remove afterwards.
        let mut copy = File::from(memfd_create("hosts", MemfdFlags::empty())?);
        copy.write_all(text.as_bytes())?;
        *path = format!("/proc/self/fd/{}", copy.into_raw_fd()).into();
    }
    Ok(())
}
