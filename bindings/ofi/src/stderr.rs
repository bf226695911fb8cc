//! What the provider tells the user. Each line is one write, so that ranks' lines do not mix.

use std::fmt::Display;
use std::io::{self, Write};

/// MPI libraries show only an error's number, so its cause and cure go to standard error.
#[cold]
pub(crate) fn tell(text: impl Display) {
    print_line(format_args!("mbcf: {text}"));
}

/// The job goes on, so the line must not start as that of a failure does: scripts watch for those.
pub(crate) fn warn(text: impl Display) {
    print_line(format_args!("warning: mbcf: {text}"));
}

pub(crate) fn print_line(line: impl Display) {
    _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// ` name=value`, or nothing if there is no value.
pub(crate) fn field(name: &str, value: Option<impl Display>) -> String {
    value.map_or(String::new(), |value| format!(" {name}={value}"))
}
