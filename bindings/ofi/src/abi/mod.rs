//! libfabric's binary interface, as of 1.17. Later versions add only at the ends of structures.

/// Declares structures under their C names, and lists their layouts for the test.
macro_rules! structures {
    ($($name:ident = $c_name:literal { $($field:ident: $kind:ty,)* })*) => {
        $(
            #[derive(Clone, Copy)]
            #[repr(C)]
            pub(crate) struct $name { $(pub $field: $kind,)* }
        )*

        #[cfg(test)]
        pub(super) fn facts() -> Vec<String> {
            vec![$($(format!(
                "offsetof(struct {0}, {1}) == {2} && sizeof(((struct {0} *)0)->{1}) == {3}",
                $c_name,
                stringify!($field).trim_start_matches("r#"),
                std::mem::offset_of!($name, $field),
                size_of::<$kind>(),
            ),)*)*]
        }
    };
}

mod constants;
mod data;
mod tables;

use std::ffi::c_int;
use std::time::Duration;

pub(crate) use constants::*;
pub(crate) use data::*;
pub(crate) use tables::*;

/// One of libfabric's error numbers, positive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Errno(pub c_int);

pub(crate) type Outcome<T = ()> = Result<T, Errno>;

/// What a function that returns `int` gives for the outcome of `call`.
#[inline]
pub(crate) fn status(call: impl FnOnce() -> Outcome) -> c_int {
    call().map_or_else(|errno| -errno.0, |()| 0)
}

/// The same for `ssize_t`.
#[inline]
pub(crate) fn long_status(call: impl FnOnce() -> Outcome) -> isize {
    status(call) as isize
}

pub(crate) fn require(holds: bool, errno: c_int) -> Outcome {
    if holds { Ok(()) } else { Err(Errno(errno)) }
}

/// A timeout is in milliseconds, and a negative one has no end.
pub(crate) fn duration(timeout: c_int) -> Duration {
    u64::try_from(timeout).map_or(Duration::MAX, Duration::from_millis)
}

pub(crate) const fn version(major: u32, minor: u32) -> u32 {
    major << 16 | minor
}

/// # Safety
///
/// Unless `count` is 0, `start` must point to that many items that stay unchanged for `'a`.
#[inline]
pub(crate) unsafe fn items<'a, T>(start: *const T, count: usize) -> &'a [T] {
    match count {
        0 => &[],
        // SAFETY: the caller's promise.
        _ => unsafe { std::slice::from_raw_parts(start, count) },
    }
}

/// Copies as much of `bytes` as fits in the `*len` bytes at `to`, and stores their full length.
///
/// # Safety
///
/// `len` must be valid, and `to` for that many bytes.
pub(crate) unsafe fn give_bytes(bytes: &[u8], to: *mut u8, len: *mut usize) -> Outcome {
    // SAFETY: the caller's promise.
    unsafe {
        let room = len.replace(bytes.len());
        if room > 0 {
            to.copy_from(bytes.as_ptr(), room.min(bytes.len()));
        }
        require(room >= bytes.len(), FI_ETOOSMALL)
    }
}

/// Copies as much of `text` as fits in the `room` bytes at `to`, with a NUL after it.
///
/// # Safety
///
/// `to` must be valid for `room` bytes.
pub(crate) unsafe fn give_text(text: &[u8], to: *mut u8, room: usize) {
    if let Some(len) = room.checked_sub(1).map(|room| room.min(text.len())) {
        // SAFETY: the caller's promise.
        unsafe {
            to.copy_from(text.as_ptr(), len);
            to.add(len).write(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    #[test]
    fn agrees_with_the_installed_headers() {
        let headers = ["fi_atomic", "fi_cm", "fi_tagged", "providers/fi_prov"];
        let mut source = headers
            .map(|name| format!("#include <rdma/{name}.h>\n"))
            .concat();
        let facts = [
            super::constants::facts(),
            super::data::facts(),
            super::tables::facts(),
        ];
        for fact in facts.concat() {
            source += &format!("_Static_assert({fact}, \"{fact}\");\n");
        }
        let mut compiler = Command::new("cc")
            .args(["-fsyntax-only", "-w", "-x", "c", "-"])
            .stdin(Stdio::piped())
            .spawn()
            .expect("this test needs cc and libfabric-dev");
        compiler
            .stdin
            .take()
            .unwrap()
            .write_all(source.as_bytes())
            .unwrap();
        assert!(
            compiler.wait().unwrap().success(),
            "see the compiler's messages"
        );
    }
}
