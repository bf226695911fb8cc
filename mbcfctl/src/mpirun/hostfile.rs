//! Gives a launcher its host file as plain text.
//!
//! Open MPI stops at a CRLF, a no-break space or a last comment with no line end, and after a
//! byte-order mark it goes on with the wrong hosts. No launcher knows a range such as `node[01-03]`.
//! What else the lines mean is left to the launcher, which takes more than `mbcfctl run` does.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::IntoRawFd;
use std::path::Path;

use anyhow::Result;
use mbcf_daemon::text::FileError;
use rustix::fs::{MemfdFlags, memfd_create};

use super::arguments::edit_options;
use crate::hostlist;

/// How Open MPI and MPICH name a host file, less the dashes.
const OPTIONS: [&str; 4] = ["hostfile", "machinefile", "default-hostfile", "f"];

/// Replaces each host file that is not plain by a copy that is. The program's arguments are its own.
pub(super) fn make_plain(arguments: &mut [OsString]) -> Result<()> {
    edit_options(arguments, &OPTIONS, |path| plain_copy(path.as_ref()))
}

/// The path of a plain copy, or `None` if the launcher is to have the file itself.
fn plain_copy(path: &Path) -> Result<Option<OsString>> {
    // A pipe can be read only once, and what is missing is for the launcher to report.
    if !path.is_file() {
        return Ok(None);
    }
    let text = plain_text(path)?;
    if text.as_bytes() == fs::read(path)? {
        return Ok(None);
    }
    // The launcher inherits it, so there is no file to remove afterwards.
    let mut copy = File::from(memfd_create("hosts", MemfdFlags::empty())?);
    copy.write_all(text.as_bytes())?;
    Ok(Some(format!("/proc/self/fd/{}", copy.into_raw_fd()).into()))
}

/// Every line is ended, and outside comments there is only visible ASCII, spaces and tabs.
fn plain_text(path: &Path) -> Result<String, FileError> {
    let is_odd_space = |letter: char| letter.is_whitespace() && letter != '\t';
    let mut plain = String::new();
    hostlist::read_lines(path, |line| {
        let line = line.replace(is_odd_space, " ");
        let entry = hostlist::entry(&line);
        let is_odd = |letter: &char| !letter.is_ascii_graphic() && !letter.is_whitespace();
        if let Some(letter) = entry.chars().find(is_odd) {
            return Err(format!(
                "no host has {letter:?} (U+{:04X}); retype the line without it, and save the file as UTF-8",
                u32::from(letter)
            ));
        }
        let first = entry.split_whitespace().next().unwrap_or_default();
        for host in hosts(first)? {
            plain.extend([&line.replacen(first, &host, 1), "\n"]);
        }
        Ok(())
    })?;
    Ok(plain)
}

/// What a line's first word stands for.
fn hosts(word: &str) -> Result<Vec<String>, String> {
    match hostlist::bracketed_address(word) {
        None => hostlist::expand(word),
        Some((address, _)) => Err(format!(
            "MPI's launchers take a colon for the start of a count or a port; give {address} a name in /etc/hosts, and write that"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Open MPI 5 takes this form, and 4 does not.
    #[test]
    fn a_file_may_follow_an_equals_sign_and_hold_a_range() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "n[1-2]:2 ifhn=x\r\n").unwrap();
        let mut arguments = [format!("--hostfile={}", file.path().display()).into()];
        make_plain(&mut arguments).unwrap();
        let copy = arguments[0].to_str().unwrap().strip_prefix("--hostfile=");
        assert_eq!(
            fs::read(copy.unwrap()).unwrap(),
            b"n1:2 ifhn=x\nn2:2 ifhn=x\n"
        );
    }
}
