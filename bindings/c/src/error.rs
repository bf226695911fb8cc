//! Errors and panics, which reach the program as a number and the text of `mbcf_error`.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// What calls return for the causes that have a value of their own.
pub(crate) mod code {
    use std::ffi::c_int;

    // Those of the guide's table 27, from `mbcf_send`.
    pub const LOST: c_int = -2;
    pub const CHAIN: c_int = -3;
    pub const LENGTH: c_int = -4;
    pub const ACCESS: c_int = -5;
    pub const LTASK: c_int = -6;
    pub const DEVICE: c_int = -8;
    pub const KERNEL: c_int = -13;
    pub const COMMAND: c_int = -14;

    // From reading a queue.
    pub const EMPTY: c_int = -1;
    pub const UNUSABLE: c_int = -2;
    pub const TOO_SMALL: c_int = -3;
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// Why a call failed.
pub(crate) struct Error {
    /// What the call returns, if the guide has a value for this cause.
    code: Option<c_int>,
    message: String,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn new(message: impl Display) -> Self {
        Self {
            code: None,
            message: message.to_string(),
        }
    }

    pub fn coded(code: c_int, message: impl Display) -> Self {
        Self {
            code: Some(code),
            ..Self::new(message)
        }
    }

    pub fn null(what: &str) -> Self {
        Self::new(format_args!("{what} is a null pointer; give its address"))
    }

    pub fn not_exported(what: &str) -> Self {
        Self::new(format_args!(
            "{what} does not lie within one block of exported memory; get it from mbcf_alloc"
        ))
    }

    pub fn too_small() -> Self {
        let cure = "the record is longer than the buffer, and stays queued; give a longer buffer";
        Self::coded(code::TOO_SMALL, cure)
    }

    /// The same, returned as `code` unless it has one.
    pub fn or_code(self, code: c_int) -> Self {
        Self {
            code: self.code.or(Some(code)),
            ..self
        }
    }
}

impl From<mbcf_user::Error> for Error {
    fn from(error: mbcf_user::Error) -> Self {
        match error {
            mbcf_user::Error::Directory(refusal) => Self::coded(refusal.code(), refusal),
            other => Self::new(other),
        }
    }
}

/// Runs the body of a call. If that fails, the message is kept and the error's code returned.
#[inline]
pub(crate) fn attempt<T>(body: impl FnOnce() -> Result<T>) -> Result<T, Option<c_int>> {
    let bug = |_| {
        Err(Error::new(
            "the MBCF library has met a bug of its own; report what it printed",
        ))
    };
    let outcome = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(bug);
    outcome.map_err(|Error { code, message }| {
        let message = CString::new(message.replace('\0', " ")).unwrap_or_default();
        // A thread that is ending has nowhere to keep it.
        _ = LAST_ERROR.try_with(|last| last.replace(message));
        code
    })
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_error() -> *const c_char {
    let last = LAST_ERROR.try_with(|last| last.borrow().as_ptr());
    last.unwrap_or(c"".as_ptr())
}
