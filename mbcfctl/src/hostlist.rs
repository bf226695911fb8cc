//! What all lists of hosts share: a file's lines, and ranges in names as Slurm and pdsh write them,
//! such as `node[01-03,7]`.

use std::path::Path;

use mbcf_daemon::text::{self, FileError};

/// As many hosts as a cluster can have nodes.
const MAX_HOSTS: usize = 1 << 16;

/// Gives `take` each line of a host file, which must have one that is not blank or a comment.
pub fn read_lines(
    path: &Path,
    mut take: impl FnMut(&str) -> Result<(), String>,
) -> Result<(), FileError> {
    let text = text::read(path)?;
    for (number, line) in (1..).zip(text.lines()) {
        take(line).map_err(|problem| FileError::at(path, number, problem))?;
    }
    match text.lines().all(|line| entry(line).is_empty()) {
        true => Err(FileError::whole(path, "it names no host; write one a line")),
        false => Ok(()),
    }
}

/// A line without its comment.
pub fn entry(line: &str) -> &str {
    line.split('#').next().unwrap_or_default().trim()
}

/// The hosts that a name stands for, in order. A bound's leading zeros give the numbers' width.
pub fn expand(pattern: &str) -> Result<Vec<String>, String> {
    let mistake = || format!("{pattern:?} is not a host or a range; write one as in node[01-03,7]");
    let (mut hosts, mut rest) = (vec![String::new()], pattern);
    while let Some((text, after)) = rest.split_once('[') {
        let (list, after) = after.split_once(']').ok_or_else(mistake)?;
        let mut numbers = Vec::new();
        for range in list.split(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let bounds = first.parse::<u32>().ok().zip(last.parse::<u32>().ok());
            let (low, high) = bounds
                .filter(|(low, high)| low <= high)
                .ok_or_else(mistake)?;
            if (numbers.len() + (high - low) as usize + 1).saturating_mul(hosts.len()) > MAX_HOSTS {
                return Err(format!(
                    "{pattern:?} names over {MAX_HOSTS} hosts; narrow its range"
                ));
            }
            numbers.extend(
                (low..=high).map(|number| format!("{number:0width$}", width = first.len())),
            );
        }
        let longer = |host| {
            numbers
                .iter()
                .map(move |number| format!("{host}{text}{number}"))
        };
        (hosts, rest) = (hosts.iter().flat_map(longer).collect(), after);
    }
    match rest.contains(']') {
        true => Err(mistake()),
        false => Ok(hosts.into_iter().map(|host| host + rest).collect()),
    }
}

/// Splits `[ADDRESS]` or `[ADDRESS]:REST` into an IPv6 address and what follows the bracket.
pub fn bracketed_address(word: &str) -> Option<(&str, &str)> {
    let (address, rest) = word.strip_prefix('[')?.split_once(']')?;
    address.contains(':').then_some((address, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_expand_in_order_and_keep_their_width() {
        let expanded = |pattern| expand(pattern).unwrap().join(" ");
        assert_eq!(expanded("alpha"), "alpha");
        assert_eq!(
            expanded("n[08-10,7].lan:2"),
            "n08.lan:2 n09.lan:2 n10.lan:2 n7.lan:2"
        );
        assert_eq!(expanded("r[1-2]n[9-10]"), "r1n9 r1n10 r2n9 r2n10");
        for bad in [
            "n[3-1]",
            "n[1-",
            "n1]",
            "n[]",
            "n[a-c]",
            "n[0-4294967295]",
            "n[1-999][1-999]",
        ] {
            assert!(expand(bad).unwrap_err().contains(bad));
        }
    }
}
