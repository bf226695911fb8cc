//! Host lists, from `--hosts` or from a file in the form that Open MPI or MPICH reads.

use std::path::Path;

use mbcf_daemon::text::{self, FileError};
use mbcf_user::job::MAX_RANKS;

use crate::hostlist;

/// The hosts that the values of `--hosts` name.
pub fn list(values: &[String]) -> Result<Vec<String>, String> {
    let mut hosts = Vec::new();
    for pattern in values.iter().flat_map(|value| between_commas(value)) {
        let (user, name) = split_user(pattern.trim());
        let names = match hostlist::bracketed_address(name) {
            Some((address, "")) => vec![address.into()],
            Some(_) => {
                return Err(format!(
                    "{pattern:?} is not a host; give counts in a --hostfile"
                ));
            }
            None => hostlist::expand(name)?,
        };
        for name in names {
            hosts.push(checked(format!("{user}{name}"))?);
        }
    }
    Ok(hosts)
}

/// A comma inside brackets belongs to a range.
fn between_commas(text: &str) -> impl Iterator<Item = &str> {
    let mut is_in_brackets = false;
    text.split(move |letter| {
        is_in_brackets = (is_in_brackets || letter == '[') && letter != ']';
        letter == ',' && !is_in_brackets
    })
}

/// `USER@`, which may be empty, and the rest.
fn split_user(word: &str) -> (&str, &str) {
    word.split_at(word.rfind('@').map_or(0, |at| at + 1))
}

/// A host must not be an option to ssh, or have a letter that cannot be seen.
fn checked(name: String) -> Result<String, String> {
    let is_allowed = |letter: &char| letter.is_ascii_alphanumeric() || "._-:@%".contains(*letter);
    match name.chars().find(|letter| !is_allowed(letter)) {
        _ if name.is_empty() || name.starts_with('-') => Err(format!(
            "{name:?} is not a host; give --hosts names with commas between them"
        )),
        Some(letter) => Err(format!(
            "{name:?} is not a host, since it has {letter:?} (U+{:04X}); give a name or an address, perhaps after USER@, and save the file as UTF-8",
            u32::from(letter)
        )),
        None => Ok(name),
    }
}

/// The hosts in order, each as many times in a row as it has slots.
pub fn read(path: &Path) -> Result<Vec<String>, FileError> {
    let mut hosts = Vec::new();
    hostlist::read_lines(path, |line| {
        for (host, slots) in parse_line(line)? {
            // No rank could come to those past the limit.
            let slots = slots.min(MAX_RANKS - hosts.len());
            hosts.extend(std::iter::repeat_n(host, slots));
        }
        Ok(())
    })?;
    Ok(hosts)
}

fn parse_line(line: &str) -> Result<Vec<(String, usize)>, String> {
    let line = hostlist::entry(line);
    let line = line.split('=').map(str::trim).collect::<Vec<_>>().join("=");
    if line.contains(';') || between_commas(&line).count() > 1 {
        return Err(
            "a line takes one host, as HOST or HOST slots=N; remove the comma or semicolon".into(),
        );
    }
    let mut words = line.split_whitespace();
    let Some(first) = words.next() else {
        return Ok(Vec::new());
    };
    let (user, first) = split_user(first);
    let (names, count) = match (hostlist::bracketed_address(first), first.split_once(':')) {
        (Some((address, "")), _) => (vec![address.into()], "1"),
        (Some((address, rest)), _) => (
            vec![address.into()],
            rest.strip_prefix(':').unwrap_or(first),
        ),
        // An IPv6 address has more than one colon.
        (None, Some((name, count))) if !count.contains(':') => (hostlist::expand(name)?, count),
        (None, _) => (hostlist::expand(first)?, "1"),
    };
    let (mut user, mut slots) = (user.to_owned(), parse_count(count)?);
    for word in words {
        let Some((key, value)) = word.split_once('=') else {
            return Err(format!(
                "{word:?} follows a host; write one host a line, and a count as slots=N"
            ));
        };
        match key.to_ascii_lowercase().as_str() {
            "slots" => slots = parse_count(value)?,
            "max_slots" | "max-slots" => _ = parse_count(value)?,
            "user" => user = format!("{value}@"),
            // MPICH's choice of a network and of cores.
            "ifhn" | "binding" => {}
            _ => {
                let cure = text::suggest(key, ["slots", "max_slots", "user"].into_iter());
                return Err(format!("a host has no setting {key:?}; {cure}"));
            }
        }
    }
    let entry = |name| Ok((checked(format!("{user}{name}"))?, slots));
    names.into_iter().map(entry).collect()
}

fn parse_count(text: &str) -> Result<usize, String> {
    let count = text
        .parse()
        .ok()
        .filter(|count| (1..=MAX_RANKS).contains(count));
    count
        .ok_or_else(|| format!("{text:?} is not a number of slots; give one from 1 to {MAX_RANKS}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_of_mpich_and_slurm_name_their_hosts() {
        for (line, hosts, slots) in [
            ("a:2 ifhn=x binding=user:0", "a", 2),
            ("node[01-03,7] slots=4", "node01 node02 node03 node7", 4),
            ("me@n[1-2]:3", "me@n1 me@n2", 3),
            ("[fd66::2]:2 user=me", "me@fd66::2", 2),
            ("fd66::2", "fd66::2", 1),
        ] {
            let expected: Vec<_> = hosts.split(' ').map(|host| (host.into(), slots)).collect();
            assert_eq!(parse_line(line).unwrap(), expected);
        }
        for line in ["a,b", "n[3-1]", "[fd66::2]2", "a user=-oX"] {
            assert!(parse_line(line).is_err(), "{line}");
        }
        let hosts = list(&["a, n[1,3]".into(), "me@[fd66::2]".into()]).unwrap();
        assert_eq!(hosts, ["a", "n1", "n3", "me@fd66::2"]);
    }
}
