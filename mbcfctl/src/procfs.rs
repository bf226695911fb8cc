//! Values from `/proc`. Each is missing if it cannot be read.

use std::fmt::Display;
use std::fs;
use std::str::FromStr;

/// The one value in a file, such as `sys/net/core/rmem_max`.
pub fn value<T: FromStr>(file: &str) -> Option<T> {
    let text = fs::read_to_string(format!("/proc/{file}")).ok()?;
    text.trim().parse().ok()
}

pub fn hostname() -> String {
    value("sys/kernel/hostname").unwrap_or_default()
}

/// A field of the status of a process, which is a number or `self`.
pub fn status(process: impl Display, field: &str) -> Option<String> {
    let text = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let value = |line: &str| Some(line.strip_prefix(field)?.strip_prefix(':')?.trim().into());
    text.lines().find_map(value)
}

/// A field of the status that is a set of capabilities or signals.
pub fn mask(process: impl Display, field: &str) -> Option<u128> {
    u128::from_str_radix(&status(process, field)?, 16).ok()
}

/// The name of a process's program.
pub fn command(pid: u32) -> Option<String> {
    let name = fs::read(format!("/proc/{pid}/comm")).ok()?;
    Some(String::from_utf8_lossy(name.trim_ascii_end()).into())
}
