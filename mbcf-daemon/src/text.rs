//! Small text files that people edit: the config file and host lists.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// A list of 4,096 hosts with the longest names fits.
const MAX_BYTES: usize = 1 << 20;

/// What is wrong with a file, where, and how to mend it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct FileError(String);

impl FileError {
    /// A problem on one line, counted from 1.
    pub fn at(path: &Path, line: usize, problem: impl std::fmt::Display) -> Self {
        Self(format!("{path:?}, line {line}: {problem}"))
    }

    /// A problem with the file as a whole.
    pub fn whole(path: &Path, problem: impl std::fmt::Display) -> Self {
        Self(format!("{path:?}: {problem}"))
    }
}

/// The text of a file of at most 1 MiB, with no byte-order mark and every line ended by `\n`.
/// A byte that is not text becomes U+FFFD, which only a comment may hold.
pub fn read(path: &Path) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            FileError::whole(path, format!("{error}; name a file that you can read"))
        })?;
    if bytes.len() > MAX_BYTES {
        let problem = "it is larger than 1 MiB, the limit; check that it is the right file";
        return Err(FileError::whole(path, problem));
    }
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    // Files that were joined have marks inside too, DOS ends a file with Ctrl-Z, and converting
    // to CRLF twice leaves two CRs.
    let text = text.trim_end_matches('\x1a').replace('\u{feff}', "");
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n");
    Ok(text.replace('\r', "\n"))
}

/// What to say about a word that should have been one of `known`.
pub fn suggest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.collect();
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let likeness = |known: &str| strsim::jaro_winkler(&word, known);
    let nearest = known
        .iter()
        .max_by(|one, other| likeness(one).total_cmp(&likeness(other)));
    match nearest.filter(|nearest| likeness(nearest) > 0.8) {
        Some(nearest) => format!("did you mean {nearest:?}?"),
        None => format!("use one of {}", known.join(", ")),
    }
}

/// A number in decimal, or after 0x.
pub fn number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

/// A count of bytes, in decimal or after 0x, perhaps with a binary unit.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let with_unit = || {
        let (digits, unit) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit())?);
        let shift = match unit.trim().to_ascii_lowercase().as_str() {
            "b" => 0,
            "k" | "kib" => 10,
            "m" | "mib" => 20,
            "g" | "gib" => 30,
            "t" | "tib" => 40,
            _ => return None,
        };
        digits.parse::<u64>().ok()?.checked_mul(1 << shift)
    };
    number(text)
        .or_else(with_unit)
        .ok_or("give a number of bytes, such as 4096, 0x1000 or 4K; the units are K, M, G and T")
}
