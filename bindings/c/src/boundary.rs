//! From C's pointers and timeouts to Rust's.

use std::ffi::c_int;
use std::time::Duration;

use crate::error::{Error, Result};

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
