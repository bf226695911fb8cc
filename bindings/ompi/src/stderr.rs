//! What the library tells the user.

use std::fmt::Display;
use std::io::{self, Write};

/// MPI shows only an error's class, so its cause and cure go to standard error.
pub(crate) fn tell(text: impl Display) {
    _ = io::stderr().write_all(format!("mbcf: {text}\n").as_bytes());
}
