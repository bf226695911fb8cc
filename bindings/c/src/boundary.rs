//! What every call does at the boundary: errors and panics become numbers, and pointers slices.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::instance::Instance;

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

/// Runs a call that needs the task. An error with no code of its own gives `failed`.
#[inline]
pub(crate) fn call<T: From<c_int>>(failed: c_int, body: impl FnOnce(&Instance) -> Result<T>) -> T {
    attempt(|| body(&*Instance::current()?)).unwrap_or_else(|code| code.unwrap_or(failed).into())
}

/// As [`call`], where every error gives `failed`.
#[inline]
pub(crate) fn call_or<T>(failed: T, body: impl FnOnce(&Instance) -> Result<T>) -> T {
    attempt(|| body(&*Instance::current()?)).unwrap_or(failed)
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_error() -> *const c_char {
    let last = LAST_ERROR.try_with(|last| last.borrow().as_ptr());
    last.unwrap_or(c"".as_ptr())
}

/// # Safety
///
/// `start` is null, or `len` bytes there can be read for `'a`.
#[inline]
pub(crate) unsafe fn bytes<'a>(start: *const u8, len: usize) -> Result<&'a [u8]> {
    match len {
        0 => Ok(&[]),
        _ if start.is_null() => Err(Error::null("the data")),
        // SAFETY: the caller's promise.
        _ => Ok(unsafe { std::slice::from_raw_parts(start, len) }),
    }
}

/// # Safety
///
/// `start` is null, or `len` bytes there are ours to write for `'a`.
#[inline]
pub(crate) unsafe fn buffer<'a>(start: *mut u8, len: usize) -> Result<&'a mut [u8]> {
    match len {
        0 => Ok(&mut []),
        _ if start.is_null() => Err(Error::null("the buffer")),
        // SAFETY: the caller's promise.
        _ => Ok(unsafe { std::slice::from_raw_parts_mut(start, len) }),
    }
}

/// Stores a result that the caller may have declined with a null pointer.
///
/// # Safety
///
/// `to` is null or can be written.
#[inline]
pub(crate) unsafe fn give<T>(to: *mut T, value: T) {
    if !to.is_null() {
        // SAFETY: the caller's promise.
        unsafe { to.write_unaligned(value) }
    }
}

/// A negative timeout has no end.
pub(crate) fn timeout(millis: c_int) -> Duration {
    u64::try_from(millis).map_or(Duration::MAX, Duration::from_millis)
}

/// A panic has already been reported by the call that it ended.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
