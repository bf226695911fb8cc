//! Telling a launcher's options from its program and the program's arguments.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Options whose value may well be a program's name too, as in `--map-by node`.
const WITH_A_NAME: [&str; 14] = [
    "map-by",
    "rank-by",
    "bind-to",
    "host",
    "hosts",
    "H",
    "wdir",
    "x", // mpirun's
    "J",
    "job-name",
    "p",
    "partition",
    "w",
    "nodelist", // srun's
];

/// Gives `edit` the value of each option before the program that has one of these names, less its
/// dashes. What it returns takes the value's place.
pub(super) fn edit_options<E>(
    arguments: &mut [OsString],
    names: &[&str],
    mut edit: impl FnMut(&OsStr) -> Result<Option<OsString>, E>,
) -> Result<(), E> {
    let mut words = arguments.iter_mut();
    while let Some(word) = words.next() {
        let bytes = word.as_bytes();
        if !bytes.starts_with(b"-") {
            match is_program(word) {
                true => break,
                false => continue,
            }
        }
        let equals = bytes.iter().position(|byte| *byte == b'=');
        let flag = String::from_utf8_lossy(&bytes[..equals.unwrap_or(bytes.len())]).into_owned();
        let name = flag.trim_start_matches('-');
        match equals {
            Some(at) if names.contains(&name) => {
                if let Some(value) = edit(OsStr::from_bytes(&bytes[at + 1..]))? {
                    *word = OsString::from_iter([flag.as_ref(), "=".as_ref(), value.as_os_str()]);
                }
            }
            None if names.contains(&name) => {
                if let Some(word) = words.next()
                    && let Some(value) = edit(word)?
                {
                    *word = value;
                }
            }
            None if WITH_A_NAME.contains(&name) => _ = words.next(),
            // A setting's name, then its value.
            None if name.ends_with("mca") => _ = words.nth(1),
            _ => {}
        }
    }
    Ok(())
}

fn is_program(word: &OsStr) -> bool {
    which::which(word).is_ok() || which::which(Path::new(".").join(word)).is_ok()
}
