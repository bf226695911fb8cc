//! Host lists, from `--hosts` or from a file in the form that Open MPI or MPICH reads.

use std::path::Path;

use mbcf_daemon::text::{self, FileError};
use mbcf_user::job::MAX_RANKS;

/// Checks one of `--hosts`. It must not be an option to ssh, or have a letter that cannot be seen.
pub fn host(text: &str) -> Result<String, String> {
    let name = text.trim();
    let is_allowed = |letter: &char| letter.is_ascii_alphanumeric() || "._-:@%[]".contains(*letter);
    match name.chars().find(|letter| !is_allowed(letter)) {
        _ if name.is_empty() || name.starts_with('-') => Err(format!(
            "{name:?} is not a host; give --hosts names with commas between them"
        )),
        Some(letter) => Err(format!(
            "{name:?} is not a host, since it has {letter:?} (U+{:04X}); give a name or an address, perhaps after USER@",
            u32::from(letter)
        )),
        None => Ok(name.into()),
    }
}

/// The hosts in order, each as many times in a row as it has slots.
pub fn read(path: &Path) -> Result<Vec<String>, FileError> {
    let mut hosts = Vec::new();
    for (index, line) in text::read(path)?.lines().enumerate() {
        let entry = parse_line(line).map_err(|problem| FileError::at(path, index + 1, problem))?;
        if let Some((host, slots)) = entry {
            // No rank could come to those past the limit.
            hosts.extend(std::iter::repeat_n(
                host,
                slots.min(MAX_RANKS - hosts.len()),
            ));
        }
    }
    match hosts.is_empty() {
        true => Err(FileError::whole(path, "it names no host; write one a line")),
        false => Ok(hosts),
    }
}

fn parse_line(line: &str) -> Result<Option<(String, usize)>, String> {
    let line = line.split('#').next().unwrap_or_default();
    let line = line.split('=').map(str::trim).collect::<Vec<_>>().join("=");
    if line.contains([',', ';']) {
        return Err(
            "a line takes one host, as HOST or HOST slots=N; remove the comma or semicolon".into(),
        );
    }
    let mut words = line.split_whitespace();
    let Some(first) = words.next() else {
        return Ok(None);
    };
    // An IPv6 address has more than one colon.
    let (name, mut slots) = match first.split_once(':') {
        Some((name, count)) if !count.contains(':') => (name, parse_count(count)?),
        _ => (first, 1),
    };
    for word in words {
        let Some((key, value)) = word.split_once('=') else {
            return Err(format!(
                "{word:?} follows a host; write one host a line, and a count as slots=N"
            ));
        };
        match key.to_ascii_lowercase().as_str() {
            "slots" => slots = parse_count(value)?,
            "max_slots" | "max-slots" => _ = parse_count(value)?,
            _ => {
                let cure = text::suggest(key, ["slots", "max_slots"].into_iter());
                return Err(format!("a host has no setting {key:?}; {cure}"));
            }
        }
    }
    Ok(Some((host(name)?, slots)))
}

fn parse_count(text: &str) -> Result<usize, String> {
    let count = text
        .parse()
        .ok()
        .filter(|count| (1..=MAX_RANKS).contains(count));
    count
        .ok_or_else(|| format!("{text:?} is not a number of slots; give one from 1 to {MAX_RANKS}"))
}
