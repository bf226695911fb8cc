//! Gives a launcher its host file as plain text.
//!
//! Open MPI stops at a CRLF, a no-break space or a last comment with no line end, and after a
//! byte-order mark it goes on with the wrong hosts. What the lines mean is left to the launcher,
//! which takes more than `mbcfctl run` does.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::IntoRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;
use mbcf_daemon::text::{self, FileError};
use rustix::fs::{MemfdFlags, memfd_create};

/// How Open MPI and MPICH name a host file, less the dashes.
const OPTIONS: [&str; 4] = ["hostfile", "machinefile", "default-hostfile", "f"];

/// Options whose value may well be a program's name too, as in `--map-by node`.
const WITH_A_NAME: [&str; 8] = [
    "map-by", "rank-by", "bind-to", "host", "hosts", "H", "wdir", "x",
];

/// Replaces each host file that is not plain by a copy that is. The program's arguments are its own.
pub(super) fn make_plain(arguments: &mut [OsString]) -> Result<()> {
    let mut words = arguments.iter_mut();
    while let Some(word) = words.next() {
        let option = word.to_str().filter(|word| word.starts_with('-'));
        let Some(option) = option.map(|word| word.trim_start_matches('-')) else {
            match is_program(word) {
                true => break,
                false => continue,
            }
        };
        match option.split_once('=') {
            Some((name, path)) if OPTIONS.contains(&name) => {
                if let Some(copy) = plain_copy(path.as_ref())? {
                    let flag = &word.to_string_lossy()[..word.len() - path.len()];
                    *word = format!("{flag}{copy}").into();
                }
            }
            None if OPTIONS.contains(&option) => {
                if let Some(path) = words.next()
                    && let Some(copy) = plain_copy(path.as_ref())?
                {
                    *path = copy.into();
                }
            }
            None if WITH_A_NAME.contains(&option) => _ = words.next(),
            // A setting's name, then its value.
            None if option.ends_with("mca") => _ = words.nth(1),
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

/// The path of a plain copy, or `None` if the launcher is to have the file itself.
fn plain_copy(path: &Path) -> Result<Option<String>> {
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
    Ok(Some(format!("/proc/self/fd/{}", copy.into_raw_fd())))
}

/// Every line is ended, and outside comments there is only visible ASCII, spaces and tabs.
fn plain_text(path: &Path) -> Result<String, FileError> {
    let is_odd_space = |letter: char| letter.is_whitespace() && letter != '\t';
    let (mut plain, mut names_a_host) = (String::new(), false);
    for (index, line) in text::read(path)?.lines().enumerate() {
        let line = line.replace(is_odd_space, " ");
        let entry = line.split('#').next().unwrap_or_default().trim();
        let is_odd = |letter: &char| !letter.is_ascii_graphic() && !letter.is_whitespace();
        if let Some(letter) = entry.chars().find(is_odd) {
            let problem = format!(
                "no host has {letter:?} (U+{:04X}); retype the line without it",
                u32::from(letter)
            );
            return Err(FileError::at(path, index + 1, problem));
        }
        names_a_host |= !entry.is_empty();
        plain.extend([&line, "\n"]);
    }
    match names_a_host {
        true => Ok(plain),
        false => Err(FileError::whole(path, "it names no host; write one a line")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Open MPI 5 takes this form, and 4 does not.
    #[test]
    fn a_file_may_follow_an_equals_sign() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "alpha\r\n").unwrap();
        let mut arguments = [format!("--hostfile={}", file.path().display()).into()];
        make_plain(&mut arguments).unwrap();
        let copy = arguments[0].to_str().unwrap().strip_prefix("--hostfile=");
        assert_eq!(fs::read(copy.unwrap()).unwrap(), b"alpha\n");
    }
}
