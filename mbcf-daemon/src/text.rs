//! Small text files that people edit: the config file and host lists.
//!
//! What a file marks is decoded. What it does not mark is never guessed.

use std::fs::File;
use std::io::Read;
use std::path::Path;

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
    decode(&bytes).map_err(|(before, problem)| {
        let line = unify_line_ends(&before).matches('\n').count() + 1;
        FileError::at(path, line, format!("{problem}; save the file as UTF-8"))
    })
}

/// The error has the text before the problem.
fn decode(bytes: &[u8]) -> Result<String, (String, String)> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        _ => from_utf8(bytes)?,
    };
    if let Some((before, _)) = text.split_once('\0') {
        let problem = "it has zero bytes, like UTF-32, unmarked UTF-16 or a file that is not text";
        return Err((before.into(), problem.into()));
    }
    // Files that were joined have marks inside too, and DOS ends a file with Ctrl-Z.
    let text = text.replace('\u{feff}', "");
    Ok(unify_line_ends(text.trim_end_matches('\x1a')))
}

fn from_utf8(bytes: &[u8]) -> Result<String, (String, String)> {
    let chunk = bytes.utf8_chunks().next();
    let (valid, invalid) = chunk.map_or(("", &[][..]), |chunk| (chunk.valid(), chunk.invalid()));
    match invalid.first() {
        Some(byte) if !valid.contains('\0') => {
            let problem = format!("the byte {byte:#04x} is not UTF-8, and may be of a code page");
            Err((valid.into(), problem))
        }
        _ => Ok(valid.into()),
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, (String, String)> {
    let (pairs, odd) = bytes.as_chunks();
    let letters = char::decode_utf16(pairs.iter().copied().map(unit));
    let text: String = letters.map_while(Result::ok).collect();
    match odd.is_empty() && text.encode_utf16().count() == pairs.len() {
        true => Ok(text),
        false => Err((text, "it is marked as UTF-16, but is not".into())),
    }
}

fn unify_line_ends(text: &str) -> String {
    // Converting to CRLF twice leaves two CRs.
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n");
    text.replace('\r', "\n")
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
