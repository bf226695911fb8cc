//! Keeps libfabric from reading the kernel's table of symbols while MPI starts.
//!
//! Its verbs provider searches that twice for a GPU's driver, even if `FI_PROVIDER` rules verbs out.
//! That takes each rank 80 ms of processor time. It does without where the file cannot be opened.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::ptr::{self, NonNull};

use crate::symbols::Symbol;

thread_local! {
    static IS_HIDDEN: Cell<bool> = const { Cell::new(false) };
}

/// Runs `start`, during which this thread cannot open the table.
pub(crate) fn hidden<T>(start: impl FnOnce() -> T) -> T {
    let before = IS_HIDDEN.replace(true);
    let started = start();
    IS_HIDDEN.set(before);
    started
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn fopen(path: *const c_char, mode: *const c_char) -> *mut libc::FILE {
    type Open = unsafe extern "C-unwind" fn(*const c_char, *const c_char) -> *mut libc::FILE;
    static NEXT: Symbol = Symbol::new("fopen\0", true);
    // SAFETY: the caller gives C strings, and the type is the C library's.
    unsafe {
        let is_hidden =
            IS_HIDDEN.get() && !path.is_null() && CStr::from_ptr(path) == c"/proc/kallsyms";
        let Some(next) = NEXT.address().filter(|_| !is_hidden) else {
            *libc::__errno_location() = libc::ENOENT;
            return ptr::null_mut();
        };
        std::mem::transmute::<NonNull<_>, Open>(next)(path, mode)
    }
}
